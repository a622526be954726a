// The types that the page's modules share. `make lint` checks them; the browser never loads this file.

type Colour = [red: number, green: number, blue: number];
/** The values that are shown as black and at full brightness, in the source's units. */
type Limits = [low: number, high: number];
/** Names, each with its text. */
type Lines = [name: string, text: string][];
type Mode = "result" | "wipe" | "error";
/** A sketch is the result, without detail that is too fine for its level. */
type Picture = "sketch" | "source" | "error";
/** A tile's stored numbers, row by row, with the samples of a pixel together. NaN is a hole. */
type Values = Uint8Array | Int8Array | Uint16Array | Int16Array | Float32Array | Float64Array;

/** scene.json, as captions.py writes it. `Look` in api/showing/look.py explains the fields from `colours` on. */
interface Scene {
  edition: string;
  threads: number;
  name: string;
  source: string | null;
  rows: number;
  columns: number;
  /** The side of a tile at each level. */
  sides: number[];
  sliders: Slider[];
  figures: Lines;
  warnings: string[];
  /** The largest error that the store recorded: as text in the source's units, and in stored numbers. */
  largest_error: string | null;
  error_bound: number | null;
  /** How many samples of a pixel are colours. */
  colours: 1 | 3;
  opaque: number | null;
  premultiplied: boolean;
  palette: number[] | null;
  channels: { name: string; colour: Colour; shown: boolean }[];
  together: boolean;
  channel_stride: number;
  windows: (Limits | null)[];
  /** `Look.fixed`. */
  range: Limits | null;
  from_zero: boolean;
  /** These two repeat along the slices. */
  packings: [scale: number, offset: number][];
  units: string[];
  south_up: boolean;
  east_first: boolean;
  turn: number;
  /** `TAIL` and `FLAT` of api/showing/painting.py. */
  tail: number;
  flat: number;
}

interface Slider {
  axis: string;
  name: string;
  size: number;
  /** The slices from one of its indices to the next. */
  stride: number;
  start: number;
  /** Whether each of its indices has its own contrast. */
  channels: boolean;
  labels: string[];
}

/** A part of the image, in its pixels at full size. */
interface Box {
  left: number;
  top: number;
  right: number;
  bottom: number;
}

/** A place in the pyramid of one picture. `width` and `height` count the pixels of its level. */
interface Tile extends Box {
  picture: Picture;
  level: number;
  row: number;
  column: number;
  width: number;
  height: number;
}

/** What one request gives of a tile: a grey or RGB picture, or one of the channels that are shown together. */
interface Plane {
  /** Its first slice. */
  slice: number;
  /** Planes with one key share a contrast. It is "c", then the index of any slider of channels, as in "c1". */
  key: string;
  /** Its index in `Scene.channels`, if it is shown with the others. */
  channel?: number;
}

/** A plane's values in one tile, and how they are to be shown. */
interface Layer {
  plane: Plane;
  values: Values;
  limits: Limits;
}

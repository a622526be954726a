"""Work files are checked as they are read."""

import numpy as np
import pytest

from stpdask.base.files.folders import open_folder
from stpdask.store.workspace import DamagedWorkError, FolderWorkspace


@pytest.mark.parametrize("count", [10, 10_000])
def test_one_changed_bit_of_an_array_is_noticed(tmp_path, count):
    workspace, values = FolderWorkspace(open_folder(str(tmp_path))), np.arange(count)
    workspace.put("entry", {"values": values})
    np.testing.assert_array_equal(workspace.get("entry")["values"], values)
    data = bytearray((tmp_path / "entry").read_bytes())
    data[-5] ^= 1
    (tmp_path / "entry").write_bytes(data)
    with pytest.raises(DamagedWorkError):
        workspace.get("entry")

"""The passes of `decompose`: basis, project, factor, publish, measure."""

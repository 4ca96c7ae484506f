"""`sensemble figures`: the paper's five figures, two more, and the tests of its claims."""

from sensemble.launcher.figures.gallery import draw_figures

__all__ = ["draw_figures"]

"""Files that hold a solution: to reload, for ParaView, and as a picture."""

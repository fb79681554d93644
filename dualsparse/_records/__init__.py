"""Plain records that pass between the layers."""

"""Drawing only; the numbers come from the layers below."""

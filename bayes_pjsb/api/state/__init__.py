"""The state of a result: the typed interface that its own methods, studies, plots and the report read."""

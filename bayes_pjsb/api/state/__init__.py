"""What a result holds, as the typed interface that its own methods, studies, plots and the report read."""

"""Pictures of shapes and of fields on them, drawn with Matplotlib and no window."""

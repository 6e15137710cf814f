"""The page, the style and the strokes that every report shares."""

"""The tables and figures of Šulc, Backhaus and Chertkov, made anew."""

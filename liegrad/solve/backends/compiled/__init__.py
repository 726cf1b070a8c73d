"""The compiled back end. Its modules load Inductor, so they are imported on first use."""

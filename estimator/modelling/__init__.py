"""Turn a model into a stage of the NLP."""

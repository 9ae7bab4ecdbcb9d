"""The one tokenizer of delimited text: encodings, delimiters, headings and numbers."""

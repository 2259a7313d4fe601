"""The docs' tables, made from the files in results/ and published/."""

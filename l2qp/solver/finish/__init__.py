"""The Newton finish and its linear algebra."""

//! The warplab log format, importers, comparison, tables and the report.

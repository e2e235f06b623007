"""From files and arrays to shards, and from all agents' shards to one feature space.

read_table -> select -> (split) -> summarise -> merge_summaries -> encode
"""

from anylag.shards.cells import canonical_class, class_value
from anylag.shards.encoding.prediction import ForPrediction, encode_for_prediction
from anylag.shards.encoding.training import Encoded, encode
from anylag.shards.features.advice import no_rows_note
from anylag.shards.features.agreement import find_misfits
from anylag.shards.features.inspection import ColumnFacts, inspect_columns
from anylag.shards.features.merging import merge_summaries
from anylag.shards.features.selecting import select
from anylag.shards.features.shard import Shard, split
from anylag.shards.features.space import ColumnStatistics, FeatureSpace
from anylag.shards.features.spelling import match_names, truth_of
from anylag.shards.features.summary import Summary, summarise
from anylag.shards.formats.detection import read_table
from anylag.shards.formats.in_memory import table_from_arrays
from anylag.shards.options import FileFormat, Selection
from anylag.shards.table import Table

__all__ = [
    "ColumnFacts",
    "ColumnStatistics",
    "Encoded",
    "FeatureSpace",
    "FileFormat",
    "ForPrediction",
    "Selection",
    "Shard",
    "Summary",
    "Table",
    "canonical_class",
    "class_value",
    "encode",
    "encode_for_prediction",
    "find_misfits",
    "inspect_columns",
    "match_names",
    "merge_summaries",
    "no_rows_note",
    "read_table",
    "select",
    "split",
    "summarise",
    "table_from_arrays",
    "truth_of",
]

"""From files and arrays to shards, and from all agents' shards to one feature space.

read_table -> select -> (split) -> summarise -> merge_summaries -> encode
"""

from anylag.shards.cells import canonical_class
from anylag.shards.encoding import Encoded, encode
from anylag.shards.in_memory import table_from_arrays
from anylag.shards.merging import merge_summaries
from anylag.shards.options import FileFormat, Selection
from anylag.shards.prediction import ForPrediction, encode_for_prediction
from anylag.shards.reading import read_table
from anylag.shards.selecting import select
from anylag.shards.shard import Shard, split
from anylag.shards.space import ColumnStatistics, FeatureSpace
from anylag.shards.summary import Summary, summarise
from anylag.shards.table import Table

__all__ = [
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
    "encode",
    "encode_for_prediction",
    "merge_summaries",
    "read_table",
    "select",
    "split",
    "summarise",
    "table_from_arrays",
]

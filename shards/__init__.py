"""From files and arrays to shards, and from all agents' shards to one feature space.

read_table -> select -> (split) -> summarise -> merge_summaries -> encode
"""

from anylag.shards.cells import canonical_class, class_value, written_class
from anylag.shards.codes import agreed_codes, match_numbers
from anylag.shards.columns import TextColumn
from anylag.shards.encoding.prediction import ForPrediction, encode_for_prediction
from anylag.shards.encoding.training import Encoded, UnknownWords, align, encode, preview
from anylag.shards.features.advice import no_rows_note
from anylag.shards.features.agreement import find_misfits
from anylag.shards.features.events import EventTimes
from anylag.shards.features.inspection import ColumnFacts, inspect_columns
from anylag.shards.features.learning import learn, pending, with_formula
from anylag.shards.features.merging import check_width, merge_summaries
from anylag.shards.features.selecting import select
from anylag.shards.features.shard import Shard, assign_folds, split
from anylag.shards.features.space import ColumnStatistics, FeatureSpace, rough_range
from anylag.shards.features.spelling import match_names, name_in, truth_of
from anylag.shards.features.summary import Summary, summarise, summarise_features
from anylag.shards.formats.detection import read_table
from anylag.shards.formats.in_memory import table_from_arrays
from anylag.shards.formula.parsing import parse_formula
from anylag.shards.formula.terms import Formula
from anylag.shards.options import FileFormat, Selection
from anylag.shards.table import Table

"""The built-in models. Each is an ordinary `Model`, in the module of its name."""

from tipcal.model.python import Model
from tipcal.models import double_well, five_box, five_box_original

BUILT_IN: dict[str, Model] = {
    "double_well": double_well.model,
    "five_box": five_box.model,
    "five_box_original": five_box_original.model,
}

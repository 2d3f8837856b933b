"""The explanations of the three published beat methods: bilstm-treg, bilstm-attention and t-gru."""

import warnings

import numpy as np

from ecg_edge.errors import InputError
from ecg_edge.explain.case import TRACE_TICKS, Case
from ecg_edge.explain.plots import ExplanationView, Plot, bars, figure, side_by_side
from ecg_edge.explain.tree_views import decision_path, most_important, top_levels
from ecg_edge.features.decision_tree import Tree, check_tree
from ecg_edge.features.history import Floats
from ecg_edge.features.wave_spectra import BANDS, BEFORE, LENGTH, PARTS, spectra_of
from ecg_edge.inference.tflite_runner import import_interpreter, quantizer
from ecg_edge.model_spec import ATTENTION_LAYER, FUSION_LAYER, InputSpec
from ecg_edge.rates import CORE_RATE

_KEY_SAMPLES = 10
_BAND_NAMES = [f"{part} at {hertz:.0f} Hz" for part, hertz in BANDS]


def _beat_with_key_samples(case: Case, before: int, length: int, keys: list[int]) -> str:
    beat = case.trace[TRACE_TICKS["beat"][0] - before :][:length]
    headroom = np.nanmax(beat) + 0.15 * (np.nanmax(beat) - np.nanmin(beat))  # Their names go above the beat.
    plot = Plot(np.arange(length), np.append(beat, headroom), width=87, height=62).line(beat)
    for at, named in zip(sorted(keys), np.linspace(0.1, 0.9, len(keys)) * length, strict=True):
        plot.mark(at, beat[at], str(at), named)
    return plot.draw(range(0, length, 45), f"sample; the R peak is {before}")


def mimicking_tree_view(case: Case) -> ExplanationView:
    """For bilstm-treg: the tree that mimics the network, its fidelity, and its key samples."""
    spec = case.model.spec
    entry, stored = spec.inputs[0], spec.explanation
    count, width = entry.shape
    tree = check_tree(stored.get("tree"), features=width, classes=len(spec.classes))
    if not all(isinstance(stored.get(name), float) for name in ("fidelity", "path_length")):
        raise InputError(f"{spec.name} does not state its tree's fidelity: train and convert it again")
    positions = entry.options.get("samples", range(width))
    names, own = [f"x{at}" for at in positions], count - 1 - entry.options["after"]
    beat = case.inputs[entry.name][0, own]
    label = spec.classes[tree.probabilities(beat[None]).argmax()]
    keys = [positions[at] for at in most_important(tree, width, _KEY_SAMPLES)]
    questions, steps = decision_path(tree, beat, names, spec.classes)
    about = (
        f"x93 is sample 93, in units of the usual beat's span; yes goes left. The whole tree has "
        f"{len(tree.feature):,} nodes and asks {stored['path_length']:.1f} questions of the average beat. "
        f"Its fidelity is {stored['fidelity']:.1%}: it gives the network's label that often on validation "
        "beats, though it sees one beat and the network sees its neighbours too."
    )
    verdict = "as the network does" if label == case.label else f"but the network says {case.label}"
    marked = _beat_with_key_samples(
        case, round(entry.options["before"] * CORE_RATE), entry.options["length"], keys
    )
    page = figure("The mimicking tree", top_levels(tree, beat, names, spec.classes), about) + side_by_side(
        figure("Its key samples on this beat", marked, f"By importance: {', '.join(map(str, keys))}."),
        figure("This beat's path", questions, f"The tree says {label}, {verdict}."),
    )
    facts = {name: stored[name] for name in ("fidelity", "path_length")}
    return ExplanationView(page, {**facts, "key_samples": keys, "tree_label": label, "path": steps})


def _attention_panel(entry: InputSpec, values: Floats, weights: Floats, highest: float) -> tuple[str, str]:
    """The title and the drawing of one input with its attention weights."""
    if entry.feature == "rr_intervals":
        after = entry.options["after"]
        plot = Plot(np.arange(len(values)) - (len(values) - 1 - after), values, width=87)
        plot.columns(values, "band", fill=0.9).columns(weights, "hot", of=highest, fill=0.45)
        plot.mark(0, values[-1 - after], f"{values[-1 - after]:.2f} s", 0)
        return "RR intervals", plot.draw(range(-10, 11, 5), "intervals from the one that this beat ends")
    plot = Plot(1000 * (np.arange(len(values)) / CORE_RATE - entry.options["before"]), values, width=87)
    plot.columns(weights, "hot", of=highest).line(values)
    return f"Lead {entry.options['lead']}", plot.draw(range(-200, 401, 100), "ms from R")


def attention_view(case: Case) -> ExplanationView:
    """For bilstm-attention: where the attention lies in each lead and among the RR intervals."""
    entries = sorted(
        case.model.spec.inputs, key=lambda entry: entry.name
    )  # The model joins them in this order.
    lengths = [entry.shape[0] for entry in entries]
    weights = _layer_output(case, ATTENTION_LAYER, sum(lengths))
    figures, totals, by_input = [], {}, {}
    for entry, own in zip(entries, np.split(weights, np.cumsum(lengths)[:-1]), strict=True):
        title, drawing = _attention_panel(
            entry, case.inputs[entry.name].ravel(), own, max(weights.max(), 1e-9)
        )
        figures.append(figure(title, drawing))
        totals[title], by_input[entry.name] = float(own.sum()), own.astype(float).round(5).tolist()
    remark = (
        f"Orange is each step's attention, on one scale that ends at {weights.max():.1%}. A step's state "
        "also carries what the LSTMs read before and after it, so attention shows where the model collects "
        "its evidence, which need not be where that arose."
    )
    figures.append(figure("Attention in all", bars(totals), remark))
    return ExplanationView(side_by_side(*figures), {"attention": by_input})


def _beat_in_parts(beat: Floats) -> str:
    milliseconds = (np.arange(LENGTH) - BEFORE) * 1000 / CORE_RATE
    plot = Plot(milliseconds, beat, width=87).line(beat)
    for name, part in PARTS.items():
        plot.span(milliseconds[part][0], milliseconds[part][-1], name)
    return plot.draw(range(-300, 400, 100), "ms from R")


def _band_figure(part: str, importances: np.ndarray) -> str:
    own = np.array([name == part for name, _ in BANDS])
    plot = Plot(np.array([hertz for _, hertz in BANDS])[own], importances, width=56, height=32)
    drawing = plot.columns(importances[own], "hot", fill=0.8).draw(range(0, 181, 30), "Hz")
    return figure(f"Band importance, {part}: {importances[own].sum():.0%}", drawing)


def fusion_view(case: Case) -> ExplanationView:
    """For t-gru: the tree's decision path, the bands that it relies on, and its weight against the GRU."""
    spec = case.model.spec
    tree = Tree.from_dict(next(entry.options["tree"] for entry in spec.inputs if entry.name == "tree"))
    beat = case.inputs["beat"].ravel()
    spectra, importances = spectra_of(beat[None]), tree.importances(len(BANDS))
    questions, steps = decision_path(tree, spectra[0], _BAND_NAMES, spec.classes)
    label = spec.classes[tree.probabilities(spectra).argmax()]
    weights = dict(
        zip(
            ("GRU", "Tree"), _layer_output(case, FUSION_LAYER, 2).astype(float).round(4).tolist(), strict=True
        )
    )
    remark = "The verdict adds the two parts' log probabilities with these weights, which vary by beat."
    page = side_by_side(
        f"<div>{figure('The beat and its three parts', _beat_in_parts(beat))}"
        f"{figure('Fusion weights', bars(weights), remark)}</div>",
        figure(
            "The tree's decision path", questions, f"Values are DFT magnitudes. The tree alone says {label}."
        ),
    ) + side_by_side(*(_band_figure(part, importances) for part in PARTS))
    by_band = dict(zip(_BAND_NAMES, importances.round(4).tolist(), strict=True))
    return ExplanationView(
        page, {"fusion_weights": weights, "tree_label": label, "path": steps, "band_importances": by_band}
    )


def _layer_output(case: Case, layer: str, size: int) -> Floats:
    """The `size` values of the softmax layer with this name, read from inside the bundle's TFLite model."""
    bundle = case.model.bundle
    spec = bundle.manifest.spec
    if bundle.manifest.format != "tflite":
        raise InputError(f"{spec.name} is in ONNX, which hides its {layer}: explain its TFLite bundle")
    with warnings.catch_warnings():  # LiteRT warns that keeping every tensor costs memory.
        warnings.simplefilter("ignore")
        interpreter = import_interpreter(None)[1](
            model_content=bundle.model, experimental_preserve_all_tensors=True
        )
    interpreter.allocate_tensors()
    for entry, details in zip(spec.inputs, interpreter.get_input_details(), strict=True):
        interpreter.set_tensor(details["index"], quantizer(details)(case.inputs[entry.name]))
    interpreter.invoke()
    for details in interpreter.get_tensor_details():
        if layer in details["name"] and "Softmax" in details["name"] and np.prod(details["shape"]) == size:
            scale, zero_point = details["quantization"]
            values = interpreter.get_tensor(details["index"]).ravel().astype(np.float32)
            return (values - np.float32(zero_point)) * np.float32(scale or 1)
    raise InputError(f"{spec.name} has no layer {layer} to show: train and convert it again")

"""``maim train``, which trains a selector or an alphabet and reports its gain."""

from pathlib import Path

from maim_torch.selectors.checkpoint import checkpoint_file
from maim_torch.training import AlphabetTraining, TrainConfig, train
from maim_torch.training.alphabet import JUDGE, SEEN_CHANNELS, peak_power_db


def run(config: TrainConfig, out: str) -> str:
    """Train in ``out``, and return the validation gain and the names of the results."""
    module, curve = train(config, out), f"Training curve: {Path(out, 'training.png')}\n"
    if isinstance(module, AlphabetTraining):
        return _alphabet_text(module, Path(out), curve)
    first = module.history[0]
    if not module.shows_loss:
        result = (
            f"Validation gain over {module.reference_name}: {first['gain_db']:.2f} dB before "
            f"training, {module.best_gain_db:.2f} dB after.\n"
        )
    else:
        name = "cross-entropy" if config.detector else "log of the union bound"
        result = (
            f"Validation {name}: {first['loss']:.3g} before training, "
            f"{module.best_loss:.3g} after.\n"
        )
        if module.best_loss == first["loss"]:
            result += "No trained weights were clearly better, so the first ones are kept.\n"
    return f"{result}Selector: {checkpoint_file(Path(out))}\n{curve}"


def _alphabet_text(module: AlphabetTraining, folder: Path, curve: str) -> str:
    config, name = module.config, module.reference_name
    goal = f"a code of rate {config.code_rate:g}" if config.code_rate else "a union bound of 1e-3"
    kept = f"No trained alphabet was clearly better, so the result is {name}.\n"
    return (
        f"Validation gain over {name}, the best start: {module.best_gain_db:.2f} dB, under {JUDGE} "
        f"and for {goal}.\n{'' if module.best_gain_db else kept}"
        f"Peak power over the mean: {peak_power_db(module.best):.2f} dB, against "
        f"{peak_power_db(module.starts[module.reference]):.2f} dB for {name}.\n"
        f"Alphabet: {folder / 'alphabet.png'}\n{curve}"
        f"Benchmark it: maim benchmark {folder / 'benchmark.yaml'} --out DIR\n"
    ) + (f"{SEEN_CHANNELS}\n" if config.channels else "")

"""Text as characters, and a small transformer that predicts the next one."""

import codecs
import sysconfig
from collections import Counter
from pathlib import Path

import torch
from torch import nn

CONTEXT = 64
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def standard_library() -> str:
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    return "".join(path.read_text("utf-8", "replace") for path in paths)


def read(path: Path, encoding: str | None = None) -> str:
    """A byte-order mark names the encoding, and without one it is UTF-8. Any other is never guessed."""
    data = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    advice = "Name its encoding, as in --encoding cp1252, --encoding shift_jis or --encoding utf-16-le"
    try:
        text = data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path} is not {encoding}: line {line} has the byte {data[error.start]:#x}. {advice}"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not {encoding} text: it holds NUL characters. {advice}")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tokenize(text: str) -> tuple[torch.Tensor, torch.Tensor, int]:
    """Rows for training, held-out rows, and the size of the alphabet. Token 0 stands for all very rare characters."""
    if len(text) < (least := 20 * (CONTEXT + 1)):
        raise ValueError(f"the text has {len(text)} characters, and at least {least} are needed")
    common = sorted(character for character, count in Counter(text).items() if count > len(text) / 200_000)
    index = {character: position for position, character in enumerate(common, 1)}
    tokens = torch.tensor([index.get(character, 0) for character in text])
    rows = tokens[: len(tokens) // (CONTEXT + 1) * (CONTEXT + 1)].view(-1, CONTEXT + 1)
    held_out = torch.arange(len(rows)) % max(20, len(rows) // 256) == 0
    return rows[~held_out], rows[held_out], len(common) + 1


class Transformer(nn.Module):
    """About 120,000 parameters at the default size."""

    def __init__(self, alphabet: int, width: int = 64, layers: int = 2) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(alphabet, width), nn.Embedding(CONTEXT, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, alphabet))
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(CONTEXT), persistent=False)
        for table in (self.tokens, self.positions):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """The mean loss of predicting each row's characters from those before them."""
        hidden = self.tokens(rows[:, :-1]) + self.positions.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), rows[:, 1:].flatten())

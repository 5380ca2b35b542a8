import datasets
import pytest
from peft import LoraConfig
from trl import SFTConfig, SFTTrainer

from fine_tuning import QUIET, Recording, answers, model, outcome, tokenizer
from mixmix.hf import MixMaxSFTTrainer, MixMaxTrainerMixin

ASKED = {"short": 0.1, "medium": 0.3, "long": 0.6}


class Recorded(Recording, MixMaxSFTTrainer):
    pass


def turns(answer):
    return [{"role": "user", "content": "q q"}, {"role": "assistant", "content": answer}]


def three_formats(count=150):
    formats = {
        "short": lambda answer: {"prompt": "q q ", "completion": f"{answer} "},
        "medium": lambda answer: {"messages": turns(answer)},
        "long": lambda answer: {"prompt": turns(answer)[:1], "completion": turns(answer)[1:]},
    }
    return {
        name: datasets.Dataset.from_list([row(answer) for answer in answers(name, count)])
        for name, row in formats.items()
    }


def config(folder, **arguments):
    plain = {"bf16": False, "gradient_checkpointing": False, "assistant_only_loss": True}
    return SFTConfig(str(folder), **QUIET | plain | {"max_steps": 8} | arguments)


def trainer(args, train, kind=Recorded, **settings):
    return kind(model(), args, train_dataset=train, processing_class=tokenizer(), **settings)


@pytest.mark.parametrize(
    "arguments",
    [
        {"per_device_train_batch_size": 40},
        {"per_device_train_batch_size": 40, "padding_free": True, "max_length": None},
        {"packing": True, "max_length": 32, "gradient_accumulation_steps": 2},
    ],
    ids=["padded", "padding-free", "packed"],
)
def test_each_format_keeps_its_loss_on_the_answers_and_gets_its_share(arguments, tmp_path):
    fit = trainer(config(tmp_path, **arguments), three_formats(), weights=ASKED, adapt=False)
    fit.train()
    rows = [row for step in fit.seen.values() for row in step]
    assert not {2, 3, 5} & {token for row in rows for token in row}
    assert fit.seen_shares() == pytest.approx(ASKED, abs=0.01)
    assert fit.shares() == pytest.approx(fit.seen_shares())
    if "packing" in arguments:  # no row has both the short source's letter and another's
        assert all(max(row) == 6 for row in rows if 6 in row)


def test_lora_on_packed_and_shuffled_streams_resumes_exactly(tmp_path):
    def run(resume=None):
        train = {name: rows.to_iterable_dataset(2) for name, rows in three_formats(400).items()}
        train["medium"] = train["medium"].shuffle(seed=0, buffer_size=20)
        arguments = {"packing": True, "max_length": 32, "per_device_train_batch_size": 32}
        args = config(tmp_path, save_strategy="steps", save_steps=6, logging_steps=1, **arguments)
        lora = LoraConfig(target_modules=["v_proj"], lora_dropout=0.1)
        fit = trainer(args, train, peft_config=lora, every=3)
        fit.train(resume and str(tmp_path / "checkpoint-6"))
        assert all("entropy" in logs for logs in fit.state.log_history if "loss" in logs)
        return outcome(fit), fit.seen[7]

    assert run() == run(resume=True)


def test_the_mixin_serves_a_subclass_and_judges_by_its_loss(tmp_path):
    class Doubled(SFTTrainer):
        def compute_loss(self, *arguments, **options):
            return 2 * super().compute_loss(*arguments, **options)

    class Mixed(MixMaxTrainerMixin, Doubled):
        pass

    def last_loss(kind):
        args = config(tmp_path, max_steps=1, learning_rate=0.0)
        fit = trainer(args, three_formats(20), kind, eval_dataset=three_formats(5))
        fit.train()
        logged = fit.state.log_history[-1]["held_out_loss/long"]
        assert fit.evaluate()["eval_long_loss"] == pytest.approx(logged)
        return logged

    assert last_loss(Mixed) == pytest.approx(2 * last_loss(Recorded))

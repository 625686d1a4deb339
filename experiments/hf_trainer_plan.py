"""A `transformers.Trainer` as the jobs of a plan, beside `cross_validate` on the same training.

    python -m experiments.hf_trainer_plan

It needs transformers and accelerate, which the package does not depend on. Nothing is downloaded:
the model is a small BERT with random weights, and the texts are simulated.
"""

import subprocess
import sys
import tempfile

import numpy as np
import transformers
from scipy.special import expit

import cvc_torch as cvc

AUTHORS, TEXTS, WORDS = 40, 10, 60
OPTIONS = {"max_fits": 9, "pairs": 2}


def simulated():
    """Texts whose first words bear on the label, and whose last ones give their author away."""
    rng, author = np.random.default_rng(0), np.repeat(np.arange(AUTHORS), TEXTS)
    topic = rng.integers(10, size=(len(author), 4))
    habits = rng.integers(10, WORDS, size=(AUTHORS, 4))[author]
    score = 0.5 * (topic.mean(axis=1) - 4.5) + 2 * rng.normal(size=AUTHORS)[author]
    return np.hstack([topic, habits]), (rng.random(len(author)) < expit(score)).astype(int), author


def logits(tokens, train, labels, test, seed):
    """Train from scratch, and score the test rows."""
    config = transformers.BertConfig(
        vocab_size=WORDS,
        hidden_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
    )
    texts = [
        {"input_ids": tokens[row].tolist(), "labels": int(label)}
        for row, label in zip(train, labels, strict=True)
    ]
    with tempfile.TemporaryDirectory() as output:
        arguments = transformers.TrainingArguments(
            output,
            seed=seed,
            num_train_epochs=8,
            learning_rate=3e-3,
            per_device_train_batch_size=32,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_cpu=True,
        )
        trainer = transformers.Trainer(
            model_init=lambda: transformers.BertForSequenceClassification(config),
            args=arguments,
            train_dataset=texts,
        )
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
        return trainer.predict([{"input_ids": tokens[row].tolist()} for row in test]).predictions


class Bert:
    def fit_predict(self, problem, fits):
        return [logits(problem.X, fit.train, fit.labels, fit.test, fit.seed) for fit in fits]


def run_job(folder, number):
    job = cvc.Plan.load(folder).jobs[int(number)]
    job.submit(logits(simulated()[0], job.train, job.labels, job.test, job.seed), scale="score")


def main():
    tokens, y, author = simulated()
    options = {"effects": cvc.Clusters(author, name="author"), **OPTIONS}
    with tempfile.TemporaryDirectory() as folder:
        plan = cvc.plan(y, X=tokens, folder=folder, **options)
        while jobs := plan.pending:
            for job in jobs:
                command = [sys.executable, "-m", __spec__.name, folder, str(job.number)]
                subprocess.run(command, check=True)
        result = plan.result()
    expected = cvc.cross_validate(Bert(), tokens, y, **options)
    gap = (result.to_frame() - expected.to_frame()).abs().max(axis=None)
    print(f"{result}\n\ntransformers {transformers.__version__}, {result.fits} jobs")
    print(f"Largest difference from cross_validate: {gap:g}")
    np.testing.assert_allclose(result.to_frame(), expected.to_frame(), rtol=1e-9)


if __name__ == "__main__":
    if sys.argv[1:]:
        run_job(*sys.argv[1:])
    else:
        main()

import pytest

torch = pytest.importorskip("torch", reason="needs the train extra")

from streamsleep.train.layers.encoders import (  # noqa: E402
    CausalConvEncoder,
    WindowedAttentionEncoder,
)

WIDTH, LAGS, EPOCHS = 80, 10, 60


@pytest.fixture(params=[CausalConvEncoder, WindowedAttentionEncoder])
def encoder(request):
    torch.manual_seed(0)
    return request.param(WIDTH).eval().requires_grad_(False)


@pytest.fixture
def stretch():
    generator = torch.Generator().manual_seed(1)
    embeddings = torch.randn(2, EPOCHS, WIDTH, generator=generator)
    return embeddings, torch.rand(2, EPOCHS, generator=generator) > 0.2


def test_the_dense_pass_gives_what_each_cache_gives(encoder, stretch):
    embeddings, valid = stretch
    dense = encoder.dense(embeddings, valid)
    slots = torch.nn.functional.pad(embeddings * valid[..., None], (0, 0, encoder.window - 1, 0))
    filled = torch.nn.functional.pad(valid, (encoder.window - 1, 0))
    for now in range(EPOCHS):
        logits = encoder(slots[:, now : now + encoder.window], filled[:, now : now + encoder.window])
        torch.testing.assert_close(logits, dense[:, now], atol=1e-5, rtol=1e-4)


def test_later_epochs_do_not_change_earlier_logits(encoder, stretch):
    embeddings, valid = stretch
    changed = embeddings.clone()
    changed[:, 35:] += 3
    before, after = encoder.dense(embeddings, valid), encoder.dense(changed, valid)
    assert torch.equal(before[:, :35], after[:, :35])
    assert not torch.allclose(before[:, 35:], after[:, 35:])


def test_what_a_masked_slot_holds_is_ignored(encoder, stretch):
    embeddings, valid = (part[:, : encoder.window] for part in stretch)
    rubbish = torch.where(valid[..., None], embeddings, 100.0)
    assert torch.equal(encoder(embeddings, valid), encoder(rubbish, valid))


def test_an_empty_cache_gives_finite_logits(encoder):
    logits = encoder(torch.zeros(1, encoder.window, WIDTH), torch.zeros(1, encoder.window, dtype=torch.bool))
    assert logits.shape == (1, LAGS + 1, 5)
    assert logits.isfinite().all()


def test_temperatures_soften_each_lag_outside_training_only(stretch):
    encoder = CausalConvEncoder(WIDTH, dropout=0.0).requires_grad_(False)
    learnt = encoder.dense(*stretch)
    encoder.head.temperatures = torch.arange(1.0, LAGS + 2)
    torch.testing.assert_close(encoder.dense(*stretch), learnt)
    torch.testing.assert_close(encoder.eval().dense(*stretch)[:, :, 3], learnt[:, :, 3] / 4)

import pytest

from dsfft.core.secrets import redact


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("https://me:pw@host/a.zarr?sig=abc&x=1 failed", "https://host/a.zarr failed"),
        ("url='https://token@host:8/x?sig=abc', why?", "url='https://host:8/x', why?"),
        ("s3://KEY:un/esc@ped@bucket/a", "s3://bucket/a"),
        ("s3://KEY:12/SECRET@bucket/x", "s3://bucket/x"),
        ("'GS://KEY:12?SE/CRET@bucket/x'", "'GS://bucket/x'"),
        ("http://me:1234@host/", "http://host/"),
        (
            "no retries left with url: /a/b?token=1 (refused)",
            "no retries left with url: /a/b (refused)",
        ),
        ("zip://a::https://me:pw@host/x?q=1::file", "zip://a::https://host/x::file"),
        ("http://a:b@one/ and http://c:d@two/", "http://one/ and http://two/"),
    ],
)
def test_urls_lose_their_credentials(text, clean):
    assert redact(text) == clean


@pytest.mark.parametrize(
    "text", ["http://host:80/a@b", "http://[::1]:80/a@b", "tcp://host:8786, or me@host?", "a/b? c"]
)
def test_other_text_is_kept(text):
    assert redact(text) == text


def test_options_are_hidden_in_every_spelling():
    options = {
        "key": "k1",
        "anon": False,
        "client_kwargs": {"secret": "a/b+c=d", "headers": [("Authorization", "Bearer t0ken42")]},
    }
    text = "k1 in k100 sent a/b+c=d, a%2Fb%2Bc%3Dd and t0ken42: False"
    assert redact(text, options) == "*** in k100 sent ***, *** and ***: False"

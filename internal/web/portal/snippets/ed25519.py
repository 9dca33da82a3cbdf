import base64, contextlib, time
from cryptography.exceptions import InvalidSignature  # pip install cryptography
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

# body is the raw bytes, before any parsing. The names of the headers are in lower case.
def verify(public_key, headers, body):
    stamp = headers.get("webhook-timestamp", "")
    if not stamp.isdecimal() or abs(time.time() - int(stamp)) > 300:
        return False
    key = Ed25519PublicKey.from_public_bytes(base64.b64decode(public_key.removeprefix("whpk_")))
    signed = f"{headers.get('webhook-id')}.{stamp}.".encode() + body
    for got in headers.get("webhook-signature", "").split():
        if got.startswith("v1a,"):
            with contextlib.suppress(InvalidSignature, ValueError):
                key.verify(base64.b64decode(got[4:]), signed)
                return True
    return False

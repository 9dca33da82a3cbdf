import base64, hmac, time

# body is the raw bytes, before any parsing. The names of the headers are in lower case.
def verify(secret, headers, body):
    stamp = headers.get("x-webhook-timestamp", "")
    if not stamp.isdecimal() or abs(time.time() - int(stamp) / 1000) > 300:
        return False
    want = base64.b64encode(hmac.digest(secret.encode(), f"{stamp}\n".encode() + body, "sha256"))
    return hmac.compare_digest(headers.get("x-webhook-signature", "").encode(), want)

import hmac, time

# body is the raw bytes, before any parsing. The names of the headers are in lower case.
def verify(secret, headers, body):
    stamp = headers.get("x-blnk-timestamp", "")
    if not stamp.isdecimal() or abs(time.time() - int(stamp)) > 300:
        return False
    want = hmac.digest(secret.encode(), f"{stamp}.".encode() + body, "sha256").hex()
    return hmac.compare_digest(headers.get("x-blnk-signature", "").encode(), want.encode())

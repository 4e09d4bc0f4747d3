"""TLS 1.3 from the job's key: both ends derive one certificate from it, present that, and trust nothing else."""

import datetime
import secrets
import ssl
import tempfile
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..key import ADVICE, read_key


class Contexts(NamedTuple):
    """The TLS settings for dialling and for listening. The key cannot be read back from them."""

    client: ssl.SSLContext
    server: ssl.SSLContext


def tls_contexts(key: str | None) -> Contexts:
    """Return the contexts for ``key``, which is by default ``GRADPUSH_KEY``."""
    if not (key := read_key(key)):
        raise ValueError(f"there is no key. {ADVICE}")
    seed = HKDF(hashes.SHA256(), 32, salt=None, info=b"torch-gradpush site").derive(key.encode(errors="replace"))
    private = Ed25519PrivateKey.from_private_bytes(seed)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gradpush")])
    # The certificate is valid at any date, so that a wrong clock cannot lock a host out.
    dates = datetime.datetime(1970, 1, 2), datetime.datetime(9999, 1, 1)
    builder = x509.CertificateBuilder(name, name, private.public_key(), 1, *dates)
    certificate = builder.sign(private, None).public_bytes(serialization.Encoding.PEM)
    # ssl reads private keys only from files, so this one is encrypted with a password that is never stored.
    password = secrets.token_hex(32).encode()
    locked = private.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(password)
    )
    contexts = Contexts(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "site.pem")).write_bytes(locked + certificate)
        for context in contexts:
            context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
            context.minimum_version = ssl.TLSVersion.TLSv1_3
            context.load_verify_locations(cadata=certificate.decode())
            context.load_cert_chain(file, password=password)
    return contexts

//! Unguessable strings, and the digests that are kept in their place.

use sha2::{Digest, Sha256};

/// 256 random bits, in hex.
pub fn random() -> String {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    hex::encode(bytes)
}

/// SHA-256, in hex. How long a comparison of two digests takes says nothing about their inputs.
pub fn digest(input: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(input))
}

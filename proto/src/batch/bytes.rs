//! Helpers that the codes of values and of counts share.

/// Gives the same encoding as serde's default, but faster, since that writes one byte at a time.
pub(super) fn as_bytes<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[derive(serde::Serialize)]
pub(super) struct Bytes<'a>(#[serde(serialize_with = "as_bytes")] pub &'a [u8]);

pub(super) fn bytes_needed(bits: u64) -> u8 {
    (u64::BITS - bits.leading_zeros()).div_ceil(8) as u8
}

#[inline(always)]
pub(super) fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

#[inline(always)]
pub(super) fn unzigzag(number: u64) -> i64 {
    ((number >> 1) ^ (number & 1).wrapping_neg()) as i64
}

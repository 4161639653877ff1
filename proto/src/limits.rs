//! Every bound on what crosses the wire. `docs/guarantees.md` states them for users.

/// Columns in one layout; a wider device has several layouts.
pub const MAX_COLUMNS: usize = 200;
/// Bytes in the name of a tenant, gateway, device, tag or label, and in a unit or an address.
pub const MAX_NAME: usize = 256;
/// Bytes in a description, a label's value or the detail of a gap.
pub const MAX_NOTE: usize = 1024;
/// Labels on one gateway, device or tag.
pub const MAX_LABELS: usize = 32;
/// Bytes in one text value, as UTF-8.
pub const MAX_TEXT: usize = 1024;
/// Tags on one gateway.
pub const MAX_TAGS: usize = 100_000;
/// Lanes that one gateway has open at once: one for each 200 tags of a device at one period.
pub const MAX_OPEN_LANES: usize = 4096;
/// The shortest period, in microseconds.
pub const MIN_PERIOD: i64 = 1_000;
/// The longest period, in microseconds.
pub const MAX_PERIOD: i64 = 86_400_000_000;

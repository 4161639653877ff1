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
/// Addresses of the ingester that a gateway tries.
pub const MAX_URLS: usize = 8;
/// The shortest period, in microseconds.
pub const MIN_PERIOD: i64 = 1_000;
/// The longest period, in microseconds.
pub const MAX_PERIOD: i64 = 86_400_000_000;
/// Minutes in a week, which a schedule divides.
pub const WEEK: u32 = 7 * 24 * 60;
/// Separate spans in the week of a schedule.
pub const MAX_SPANS: usize = 128;

/// The size that the agent aims its frames at, on a link that is fast enough.
pub const USUAL_FRAME: usize = 16 * 1024;
/// Bytes in a sealed frame, and in a request that came in pieces.
pub const MAX_FRAME: usize = 1024 * 1024;
/// Bytes that a frame's bodies, or one document, may have after decompression.
pub const MAX_DECOMPRESSED: usize = 4 * 1024 * 1024;
/// Cells in one frame.
pub const MAX_CELLS: usize = 1 << 20;
/// Claims in one frame.
pub const MAX_CLAIMS: usize = 8192;
/// Slots in one lane: 35 years at the shortest period.
pub const MAX_SLOT: u64 = 1 << 40;
/// Runs that an agent remembers while it cannot deliver them.
pub const MAX_RUNS: usize = 10_000;
/// Lanes of one run in one request, and polled lanes that an agent remembers of one run.
pub const MAX_LANES: usize = 2 * MAX_OPEN_LANES;
/// Once an agent remembers this many lanes, devices whose records keep gaining fields may add no more.
pub const MAX_WAITING_LANES: usize = 65_536;
/// Bytes in a fleet config with the files that it names.
pub const MAX_FLEET_CONFIG: usize = MAX_DECOMPRESSED;
/// Bytes in a release of the agent with its signature.
pub const MAX_RELEASE: usize = 64 << 20;
/// Bytes in its tarball once that is decompressed.
pub const MAX_PROGRAM: usize = 256 << 20;

/// Seconds that an agent spends on one probe, browse or test for the server.
pub const MAX_REQUEST_SECONDS: u64 = 60;

/// Cuts `text` to at most `limit` bytes, and replaces NUL, which PostgreSQL refuses.
pub fn clip(text: &str, limit: usize) -> String {
    text[..text.floor_char_boundary(limit)].replace('\0', "?")
}

/// Whether `name` is allowed as the name of a tenant, gateway, device, tag or label.
pub fn is_name(name: &str) -> bool {
    // Each field of each record is checked, and bytes are quicker to look at than characters.
    let is_printable = || name.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    (1..=MAX_NAME).contains(&name.len()) && (is_printable() || !name.chars().any(char::is_control))
}

/// Bytes in a pushed or replayed record, which must fit a frame to go to quarantine whole.
pub const MAX_RECORD: usize = 256 * 1024;
/// Bytes in one POST.
pub const MAX_PUSH: usize = 4 * 1024 * 1024;
/// How far a pushed time without a zone may be from its arrival, if no `timezone` is set. It is under half an hour,
/// so that a local time is not taken for UTC.
pub const MAX_ZONELESS_SKEW: i64 = 1_800_000_000 - 1;
/// Tags that the records of one device may have in all.
pub const MAX_FIELDS: usize = 2000;

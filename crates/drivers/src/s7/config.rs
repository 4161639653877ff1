//! The URL and the keys of an S7 device.

use std::fmt;
use std::time::Duration;

use gapless_config::keys::{Choice, Flag, Key, Other, Whole, key};
use gapless_config::{Diagnostic, HostPort, Node, Table, choose, diagnostic, quantity, quoted};

use crate::url::DeviceUrl;

const MODEL: Key<Other<Model>> = key(
    "model",
    Other("`300`, `400`, `1200`, `1500`, `logo`, `200`", model),
    "",
    "`300` and `400` mean slot 2; `1200` and `1500` slot 1; `logo` the TSAPs 01.00 and 02.00; `200` the TSAPs 10.00 and 10.00",
);
const RACK: Key<Whole> = key("rack", Whole(0, 7), "0", "");
const SLOT: Key<Whole> = key(
    "slot",
    Whole(0, 31),
    "",
    "1 unless `model` gives another. An S7-400 with a wide power supply has its CPU in slot 3",
);
const CONNECTION: Key<Choice<u32>> = key(
    "connection",
    Choice(&[("op", 2), ("basic", 3), ("pg", 1)]),
    "op",
    "a CPU may have a single PG connection, and the default leaves that to the programming tool",
);
const TSAP: Other<u32> = Other("`10.01` or `0x1001`", tsap);
const LOCAL_TSAP: Key<Other<u32>> =
    key("local_tsap", TSAP, "", "for a LOGO! or a CP 243-1, as set in its server connection");
const REMOTE_TSAP: Key<Other<u32>> = key("remote_tsap", TSAP, "", "likewise, in place of `rack` and `slot`");
const PDU_SIZE: Key<Whole> = key(
    "pdu_size",
    Whole(240, 8192),
    "960",
    "the size of message to ask the CPU for, which may grant less. A value above 960 counts as 960",
);
pub(super) const OPTIONS: &[&Key] =
    &[&MODEL, &RACK, &SLOT, &CONNECTION, &LOCAL_TSAP, &REMOTE_TSAP, &PDU_SIZE];

pub(super) const MAX_GAP: Key<Whole> =
    key("max_gap", Whole(0, 2000), "32", "unused bytes that may be read to save a request");
pub(super) const CHECK_RUN: Key<Flag> = key(
    "check_run",
    Flag,
    "",
    "ask the CPU whether it is in [STOP](s7.md#a-cpu-in-stop). It is on, except for `model=logo` and `model=200`",
);

#[derive(Clone, Debug, PartialEq)]
pub struct S7 {
    pub server: HostPort,
    pub local_tsap: u16,
    pub remote_tsap: u16,
    /// What we ask for; the CPU may grant less.
    pub pdu_size: u16,
    /// Unused bytes that an item may read to save another.
    pub max_gap: u32,
    /// Whether to ask the CPU if it is in RUN.
    pub check_run: bool,
    /// An S7-200 has timers and counters of another kind.
    pub is_200: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Model {
    InSlot(u32),
    /// A small controller, which has these TSAPs unless the URL names a slot.
    Small(u32, u32),
}

const S7_200: Model = Model::Small(0x1000, 0x1000);

impl S7 {
    /// Also returns the timeout, if the URL has one.
    pub(super) fn read(node: &Node, table: &Table<'_>) -> Result<(Self, Option<Duration>), Diagnostic> {
        let mut url = DeviceUrl::read(node)?;
        let (server, model) =
            (url.server(102)?, url.stated(&MODEL, &["controller-type"])?.unwrap_or(Model::InSlot(1)));
        let (rack, slot) = (url.stated(&RACK, &["remote-rack"])?, url.stated(&SLOT, &["remote-slot"])?);
        let connection = url.stated(&CONNECTION, &[])?;
        // PLC4X writes a TSAP in decimal, and 0 for none.
        let mut plc4x = |name, most| url.get(&key(name, Whole(0, most), "0", ""), &[]);
        let by_local_slot = 0x0100 | plc4x("local-rack", 15)? << 4 | plc4x("local-slot", 31)?;
        let [local, remote] = [plc4x("local-tsap", 0xFFFF)?, plc4x("remote-tsap", 0xFFFF)?]
            .map(|tsap| (tsap != 0).then_some(tsap));
        let (local, remote) =
            (url.stated(&LOCAL_TSAP, &[])?.or(local), url.stated(&REMOTE_TSAP, &[])?.or(remote));
        let names_slot = rack.or(slot).or(connection).is_some();
        if remote.is_some() && names_slot {
            return Err(diagnostic(
                "remote_tsap already says the rack, slot and connection",
                "keep one or the other",
            ));
        }
        let by_slot = |usual_slot| {
            connection.or(CONNECTION.default_value()).unwrap_or_default() << 8
                | rack.unwrap_or(0) << 5
                | slot.unwrap_or(usual_slot)
        };
        let (usual_local, usual_remote) = match model {
            Model::Small(local, remote) if !names_slot => (local, remote),
            Model::Small(..) => (by_local_slot, by_slot(0)),
            Model::InSlot(slot) => (by_local_slot, by_slot(slot)),
        };
        let settings = Self {
            server,
            local_tsap: local.unwrap_or(usual_local) as u16,
            remote_tsap: remote.unwrap_or(usual_remote) as u16,
            pdu_size: url.get(&PDU_SIZE, &["pdu-size"])?.min(960) as u16,
            max_gap: MAX_GAP.get(table).unwrap_or_default(),
            check_run: CHECK_RUN.get(table).unwrap_or(matches!(model, Model::InSlot(_))),
            is_200: matches!(model, S7_200),
        };
        Ok((settings, url.finish(OPTIONS)?))
    }
}

fn model(node: &Node) -> Result<Model, Diagnostic> {
    use Model::{InSlot, Small};
    let models = [
        ("300", InSlot(2)),
        ("400", InSlot(2)),
        ("1200", InSlot(1)),
        ("1500", InSlot(1)),
        ("200", S7_200),
        ("logo", Small(0x0100, 0x0200)),
        ("any", InSlot(1)),
    ];
    choose(node.text()?.to_ascii_lowercase().trim_start_matches("s7").trim_matches(['_', '-', '!']), &models)
}

/// Siemens writes a TSAP as 10.01, in hex.
fn tsap(node: &Node) -> Result<u32, Diagnostic> {
    let (text, byte) = (node.text()?, |hex| u8::from_str_radix(hex, 16).ok());
    let tsap = match text.split_once('.') {
        Some((high, low)) => {
            byte(high).zip(byte(low)).map(|(high, low)| u16::from_be_bytes([high, low]).into())
        }
        None => quantity::whole(text).filter(|tsap| text.contains(['x', 'X']) && *tsap <= 0xFFFF),
    };
    tsap.ok_or_else(|| diagnostic(format!("it cannot be {}", quoted(text)), "write 02.00 or 0x0200"))
}

impl fmt::Display for S7 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "S7 at {}, TSAP {:#06x}", self.server, self.remote_tsap)
    }
}

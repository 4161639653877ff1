//! The pure half of a protocol: its URLs, its keys, its addresses and its plan of requests.

use crate::tag_list::ListFormat;
use std::any::Any;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use gapless_config::address::DynEq;
use gapless_config::keys::{Key, Other, key};
use gapless_config::{
    Context, Diagnostic, Node, Order, Shape, Subscription, Table, Tag, Written, diagnostic,
};

#[cfg(feature = "io")]
use crate::driver::Driver;

pub type Config = gapless_config::Config<Endpoint>;
pub type Device = gapless_config::Device<Endpoint>;
pub type RecordSource = gapless_config::RecordSource<Endpoint>;

/// A protocol that sends plain bytes lists this among the keys of its devices and of its tags.
pub const ORDER: Key<Other<Order>> = key(
    "order",
    Other("`ABCD`, `CDAB`, `BADC`, `DCBA`", Node::parsed),
    "ABCD",
    "see [Order](configuration.md#order). Text does not take the device's",
);

pub struct Protocol {
    /// As people call it.
    pub name: &'static str,
    pub schemes: &'static [&'static str],
    /// Schemes that are accepted but never suggested, such as those of PLC4X.
    pub other_schemes: &'static [&'static str],
    /// Schemes of this protocol that Gapless cannot read.
    pub unsupported_schemes: &'static [&'static str],
    /// The options after the `?` of its URLs.
    pub options: &'static [&'static Key],
    /// Its own keys in a `[[device]]` table.
    pub keys: &'static [&'static Key],
    pub data: Data,
    pub feature: Option<Feature>,
    /// Reads the URL and the keys of a `[[device]]` table. Returns nothing after an error that leaves no endpoint.
    pub read: fn(&Table<'_>, Context<'_>) -> Option<Parsed>,
}

pub enum Data {
    /// Values have addresses, and the configuration lists them.
    Tags(Tags),
    /// Likewise, but a table that lists none takes all that its device sends, as records.
    TagsOrAll(Tags),
    /// Devices send records whose fields have names.
    Records,
}

pub struct Tags {
    /// An address, for messages.
    pub example: &'static str,
    /// Its own keys in an entry of `tags`.
    pub keys: &'static [&'static Key],
    /// The device says what type each value has.
    pub is_typed: bool,
    pub lists: &'static ListFormat,
    /// For `check`: how busy these devices keep the lines that they share.
    pub loads: fn(&[Device]) -> Vec<Load>,
    /// The keys of a device that the commands `probe` and `browse` take as flags, if the protocol has the command.
    pub probe: Option<&'static [&'static Key]>,
    pub browse: Option<&'static [&'static Key]>,
}

pub struct Load {
    pub text: String,
    /// Set if the line cannot keep up.
    pub warning: Option<String>,
}

/// The cargo feature of a protocol that a build may leave out.
pub struct Feature {
    pub name: &'static str,
    pub is_built: bool,
}

impl Protocol {
    pub fn tags(&self) -> Option<&Tags> {
        match &self.data {
            Data::Tags(tags) | Data::TagsOrAll(tags) => Some(tags),
            Data::Records => None,
        }
    }
}

/// What the URL and the keys of one table say.
#[derive(Default)]
pub struct Parsed {
    /// One for each device that the table stands for.
    pub settings: Vec<Arc<dyn Settings>>,
    /// Defaults from the URL, where PLC4X keeps them.
    pub timeout: Option<Duration>,
    pub order: Option<Order>,
}

impl Parsed {
    pub fn one(settings: impl Settings) -> Self {
        Self { settings: vec![Arc::new(settings)], ..Self::default() }
    }
}

/// How one device is reached. It displays as `status` shows it, without any password.
pub trait Settings: DynEq + fmt::Debug + fmt::Display + Send + Sync {
    /// `None` in a build without this protocol's feature.
    #[cfg(feature = "io")]
    fn driver(&self) -> Option<&dyn Driver>;

    /// The name and the feature of its format, if a build may have the protocol without that.
    fn format(&self) -> Option<(&'static str, &'static Feature)> {
        None
    }

    /// For `check`: the requests that read these tags, or how its records come.
    fn plan(&self, tags: &[Tag]) -> String;

    fn address(&self, _text: &str) -> Result<Written, Diagnostic> {
        Err(diagnostic("this protocol has no addresses", "remove it"))
    }

    /// Applies the keys of a tag that change what its address covers.
    fn read_place(
        &self,
        _tag: &Table<'_>,
        _written: &mut Written,
        _shape: Option<Shape>,
    ) -> Result<(), Diagnostic> {
        Ok(())
    }

    /// Applies the protocol's other keys to the tags that one entry of `tags` has made, and checks those tags.
    fn read_tag(&self, _tag: &Table<'_>, _tags: &mut [Tag]) {}

    /// Reports what is wrong with the device as a whole.
    fn check(&self, _table: &Table<'_>, _device: &Device) {}

    /// Fills in the placeholders of a name or a label, where one table stands for several devices.
    fn fill(&self, text: &str) -> String {
        text.into()
    }

    /// For `doctor`: the serial port that the device is on.
    fn serial_port(&self) -> Option<&Path> {
        None
    }

    /// Something of the gateway's that the device takes up, such as a port.
    fn resource(&self) -> Option<String> {
        None
    }

    /// Why it cannot run beside the named device, which has the same [`resource`](Self::resource).
    fn conflict(&self, _name: &str, _other: &Endpoint) -> Option<Diagnostic> {
        None
    }

    fn subscription(&self) -> Option<Subscription<'_>> {
        None
    }
}

/// A device's protocol and its settings.
#[derive(Clone)]
pub struct Endpoint {
    pub protocol: &'static Protocol,
    pub settings: Arc<dyn Settings>,
}

impl Endpoint {
    /// The protocol's own settings, if it is that protocol.
    pub fn get<S: Settings>(&self) -> Option<&S> {
        (&*self.settings as &dyn Any).downcast_ref()
    }

    /// What a build needs to read it, with the name that people have for that.
    pub fn feature(&self) -> Option<(&'static str, &'static Feature)> {
        self.settings.format().or(self.protocol.feature.as_ref().map(|feature| (self.protocol.name, feature)))
    }

    #[cfg(feature = "io")]
    pub fn driver(&self) -> Result<&dyn Driver, Diagnostic> {
        let missing = || {
            diagnostic(
                format!(
                    "this edge-agent was built without {}",
                    self.feature().map_or(self.protocol.name, |own| own.0)
                ),
                "install the default build",
            )
        };
        self.settings.driver().ok_or_else(missing)
    }
}

impl PartialEq for Endpoint {
    fn eq(&self, other: &Self) -> bool {
        (*self.settings).equals(&*other.settings)
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.settings, f)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.settings, f)
    }
}

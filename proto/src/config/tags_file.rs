//! A device's `tags_file`.

use super::document::Node;
use super::files::Files;
use super::problems::{Findings, wrong};
use super::tag::Tag;
use super::tag_table::Inherited;

pub(super) fn read(node: &Node, _: &Inherited, _: &dyn Files, findings: &Findings) -> Vec<Tag> {
    findings.error(node.line, wrong("`tags_file` is not supported by this version of Gapless", "use `tags`"));
    Vec::new()
}

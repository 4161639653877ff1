//! From a JSON object to records. Nested fields are named by their paths: `body.coordinates.lat`, `items[0]`.

use std::collections::{HashMap, HashSet};

use compact_str::{CompactString, format_compact};
use gapless_config::Roles;
use gapless_model::limits::{MAX_FIELDS, MAX_NAME};

use crate::records::datum::Datum;
use crate::records::named::{Named, Setting, is_container, usual_name, usual_time};
use crate::records::record::{Cell, Record, Rejection};
use crate::records::tree::Node;

/// A list of named values may have each tag at several times.
const MAX_VALUES: usize = 10 * MAX_FIELDS;

/// The time and quality that an enclosing object gives to all values in it.
#[derive(Clone, Copy, Default)]
struct Context<'a> {
    time: Option<&'a str>,
    is_uncertain: bool,
}

struct Walk<'a> {
    roles: &'a Roles,
    /// The parts that have a role, and so are no tags.
    skipped: Vec<&'a Node>,
    cells: Vec<(Cell, Option<&'a str>)>,
    has_named_values: bool,
}

fn joined(path: &str, key: &str) -> CompactString {
    if path.is_empty() { key.into() } else { format_compact!("{path}.{key}") }
}

impl<'a> Walk<'a> {
    fn visit(&mut self, path: &str, node: &'a Node, context: Context<'a>) -> Result<(), Rejection> {
        if self.skipped.iter().any(|skipped| std::ptr::eq(*skipped, node)) {
            return Ok(());
        }
        if self.cells.len() >= MAX_VALUES || path.len() > MAX_NAME {
            return Err(format!(
                "it has more than {MAX_VALUES} values, or one whose path has more than {MAX_NAME} bytes"
            )
            .into());
        }
        match node {
            Node::Leaf(datum) => {
                let cell = Cell {
                    name: path.into(),
                    datum: datum.clone(),
                    unit: CompactString::default(),
                    is_uncertain: context.is_uncertain,
                };
                self.cells.push((cell, context.time));
                Ok(())
            }
            Node::Object(entries) => {
                entries.iter().try_for_each(|(key, inner)| self.visit(&joined(path, key), inner, context))
            }
            Node::List(items) => self.visit_list(path, items, context),
        }
    }

    fn is_named(&self, item: &Node) -> bool {
        Named::find(item, self.roles, &[]).is_complete()
    }

    /// Whether the item holds a list of named values, as a device in `[{"id":"oven","values":[…]}]` does.
    fn holds_named_values(&self, item: &Node) -> bool {
        let is_list =
            |node: &Node| matches!(node, Node::List(items) if items.iter().any(|item| self.is_named(item)));
        matches!(item, Node::Object(entries) if entries.values().any(is_list)) && usual_name(item).is_some()
    }

    fn visit_list(&mut self, path: &str, items: &'a [Node], context: Context<'a>) -> Result<(), Rejection> {
        let is_stated = self.roles.each.as_deref() == Some(path);
        let has_values = is_stated || items.iter().any(|item| self.is_named(item));
        if !has_values && !items.iter().any(|item| self.holds_named_values(item)) {
            let mut items = items.iter().enumerate();
            return items
                .try_for_each(|(index, item)| self.visit(&format!("{path}[{index}]"), item, context));
        }
        let (parent, key) = path.rsplit_once('.').unwrap_or(("", path));
        let prefix = if is_stated {
            ""
        } else if is_container(key) {
            parent
        } else {
            path
        };
        self.has_named_values = true;
        items.iter().enumerate().try_for_each(|(index, item)| {
            let mut named = Named::find(item, self.roles, &[]);
            named.name = named.name.or_else(|| usual_name(item).filter(|_| !has_values));
            if named.name.is_none() {
                return Err(format!("`{path}[{index}]` has no name; `fields.tag` says where that is").into());
            }
            self.visit_named(prefix, item, &named, has_values, context)
        })
    }

    /// Its other keys become the tags `NAME.key`.
    fn visit_named(
        &mut self,
        prefix: &str,
        item: &'a Node,
        named: &Named<'a>,
        has_value: bool,
        outer: Context<'a>,
    ) -> Result<(), Rejection> {
        static NULL: Node = Node::Leaf(Datum::Null);
        let path = joined(prefix, named.name.and_then(|(_, name)| name.word()).unwrap_or_default());
        let context = Context {
            time: named.time().or(outer.time),
            is_uncertain: outer.is_uncertain || named.is_uncertain(),
        };
        if has_value {
            self.visit(&path, named.value.map_or(&NULL, |(_, value)| value), context)?;
        }
        let before = self.skipped.len();
        self.skipped.extend(named.paths().filter_map(|path| item.find(path)));
        self.visit(&path, item, context)?;
        self.skipped.truncate(before);
        Ok(())
    }

    fn visit_record(&mut self, root: &'a Node, setting: Setting) -> Result<(), Rejection> {
        let roles = self.roles;
        let taken: Vec<&str> = [&roles.device, &roles.id].into_iter().flatten().map(String::as_str).collect();
        let named = Named::find(root, roles, &taken);
        match (&roles.each, &roles.tag) {
            (Some(each), _) if !matches!(root.find(each), Some(Node::List(_))) => {
                Err(format!("it is incomplete: `{each}` is no list").into())
            }
            (Some(_), _) => self.visit("", root, Context::default()),
            (None, Some(tag)) if named.name.is_none() => {
                Err(format!("it is incomplete: `{tag}` is missing").into())
            }
            (None, tag) if tag.is_some() || named.is_record(root, setting, &taken) => {
                self.visit_named("", root, &named, true, Context::default())
            }
            (None, _) => {
                let stated = roles.quality.as_deref().and_then(|path| root.find(path));
                self.skipped.extend(stated);
                let is_uncertain =
                    if stated.is_some() { named.is_uncertain() } else { named.doubts_record() };
                self.visit("", root, Context { time: None, is_uncertain })
            }
        }
    }
}

/// The text of the field that has a role, if it is filled.
fn role<'a>(root: &'a Node, path: &Option<String>) -> Result<Option<&'a str>, Rejection> {
    let Some((path, node)) = path.as_ref().and_then(|path| Some((path, root.find(path)?))) else {
        return Ok(None);
    };
    match node.word() {
        None if node.is_filled() => Err(format!("`{path}` is neither text nor a number").into()),
        word => Ok(word),
    }
}

/// The device that an object names, even if it is no valid record.
pub fn device(text: &str, roles: &Roles) -> Option<String> {
    roles.device.as_ref()?;
    role(&Node::parse(text).ok()?, &roles.device).ok()?.map(Into::into)
}

/// The records of an object, each with the text of its time. There are several if its named values have several times,
/// or if a name comes again.
pub fn records(
    text: &str,
    roles: &Roles,
    setting: Setting,
) -> Result<Vec<(Record, Option<String>)>, Rejection> {
    let root = Node::parse(text)?;
    if !matches!(root, Node::Object(_)) {
        return Err("it is not a JSON object".into());
    }
    let paths = [&roles.device, &roles.id, &roles.time].into_iter().flatten();
    let skipped = paths.filter_map(|path| root.find(path)).collect();
    let mut walk = Walk { roles, skipped, cells: Vec::new(), has_named_values: false };
    walk.visit_record(&root, setting)?;

    let missing = |path: &str| Rejection(format!("it is incomplete: `{path}` is missing"));
    let is_there = |path: &str| {
        root.find(path).is_some_and(Node::is_filled)
            || walk.cells.iter().any(|(cell, _)| cell.name == path && !cell.datum.text().trim().is_empty())
    };
    if let Some(path) = roles.required.iter().find(|path| !is_there(path)) {
        return Err(missing(path));
    }
    let (device, id, mut time) =
        (role(&root, &roles.device)?, role(&root, &roles.id)?, role(&root, &roles.time)?);
    if let (Some(path), None) = (&roles.device, device) {
        return Err(missing(path));
    }
    if let Some((key, node)) = usual_time(&root).filter(|_| walk.has_named_values && time.is_none()) {
        walk.cells.retain(|(cell, _)| cell.name != key);
        time = node.word();
    }
    if let (Some(path), None) = (&roles.time, time) {
        let last = walk.cells.iter().rev().find_map(|(_, own)| *own);
        if last.is_none() && !(walk.cells.is_empty() && walk.has_named_values) {
            return Err(missing(path));
        }
        time = last;
    }

    let empty = Record { device: device.map(Into::into), id: id.map(Into::into), ..Record::default() };
    if !walk.has_named_values {
        let time = walk.cells.first().and_then(|(_, own)| *own).or(time);
        let cells = walk.cells.into_iter().map(|(cell, _)| cell).collect();
        return Ok(vec![(Record { cells, ..empty }, time.map(Into::into))]);
    }
    let mut records: Vec<(Record, Option<String>)> = Vec::new();
    let mut open: HashMap<Option<&str>, (usize, HashSet<CompactString>)> = HashMap::new();
    for (cell, own) in walk.cells {
        let time = own.or(time);
        let (index, names) = open.entry(time).or_insert_with(|| (records.len(), HashSet::new()));
        if !names.insert(cell.name.clone()) {
            (*index, *names) = (records.len(), HashSet::from([cell.name.clone()]));
        }
        if *index == records.len() {
            records.push((empty.clone(), time.map(Into::into)));
        }
        records[*index].0.cells.push(cell);
    }
    Ok(records)
}

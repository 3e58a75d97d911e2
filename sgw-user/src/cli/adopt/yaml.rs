//! Reads a YAML file as Open5GS does: every scalar is text, and a key may occur more than once.

use std::{collections::HashMap, fs::File, io::Read, path::Path, rc::Rc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use saphyr_parser::{Event, Parser};

const LARGEST: u64 = 1 << 20;
const DEEPEST: usize = 32;

/// Clones share their content, so an alias costs no memory.
#[derive(Debug, Clone)]
pub(super) enum Node {
    Scalar(Rc<str>),
    Sequence(Rc<[Node]>),
    /// Keys and values in turn.
    Mapping(Rc<[Node]>),
}

impl Node {
    /// The file's first document.
    pub fn read(path: &Path) -> Result<Self> {
        let (name, mut bytes) = (path.display(), Vec::new());
        File::open(path)
            .and_then(|file| file.take(LARGEST).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {name}"))?;
        ensure!(bytes.len() < LARGEST as usize, "{name} is too big");
        // A byte order mark may name another encoding.
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        Self::parse(&text).with_context(|| format!("{name} is not valid YAML"))
    }

    fn parse(text: &str) -> Result<Self> {
        // The collections that have begun, each with its anchor and its content so far.
        let mut open: Vec<(usize, Vec<Self>)> = Vec::new();
        let mut anchors = HashMap::<usize, Self>::new();
        for event in Parser::new_from_str(text) {
            let (event, _) = event
                .map_err(|error| anyhow!("line {}: {}", error.marker().line(), error.info()))?;
            let (anchor, node) = match event {
                Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                    ensure!(open.len() < DEEPEST, "it is nested too deeply");
                    open.push((anchor, Vec::new()));
                    continue;
                }
                Event::SequenceEnd | Event::MappingEnd => {
                    let (anchor, content) = open.pop().unwrap_or_default();
                    match event {
                        Event::SequenceEnd => (anchor, Self::Sequence(content.into())),
                        _ => (anchor, Self::Mapping(content.into())),
                    }
                }
                Event::Scalar(text, _, anchor, _) => (anchor, Self::Scalar(text.into())),
                Event::Alias(anchor) => {
                    let node = anchors.get(&anchor).context("an alias contains itself")?;
                    (0, node.clone())
                }
                _ => continue,
            };
            anchors.insert(anchor, node.clone());
            match open.last_mut() {
                Some((_, content)) => content.push(node),
                None => return Ok(node),
            }
        }
        bail!("it is empty")
    }

    /// What lies under the keys of `path`, such as `sgwc.gtpc`. A list stands for its items.
    pub fn find(&self, path: &str) -> Vec<&Self> {
        /// Aliases could multiply the nodes at each step.
        const MOST: usize = 1024;
        path.split('.').fold(vec![self], |nodes, key| {
            let values = nodes.into_iter().flat_map(|node| node.values(key));
            values.flat_map(Self::items).take(MOST).collect()
        })
    }

    /// The scalars at `path` that are not empty.
    pub fn texts(&self, path: &str) -> Vec<&str> {
        let texts = self.find(path).into_iter().filter_map(Self::text);
        texts.filter(|text| !["", "~"].contains(text)).collect()
    }

    fn values<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a Self> {
        let content = match self {
            Self::Mapping(content) => &content[..],
            _ => &[],
        };
        let pairs = content.as_chunks().0.iter();
        pairs.filter_map(move |[name, value]| (name.text() == Some(key)).then_some(value))
    }

    fn items(&self) -> &[Self] {
        match self {
            Self::Sequence(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    fn text(&self) -> Option<&str> {
        match self {
            Self::Scalar(text) => Some(text),
            _ => None,
        }
    }
}

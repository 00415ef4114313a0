//! Walks bbolt's B+-trees. A *bucket* is a tree, and a top one lists the others by name. Numbers are little-endian.
//!
//! ```text
//! node:            page u64 | kind u16 | count u16 | further pages u32 | elements | their keys and values
//! branch element:  distance to its key u32 | key length u32 | child's page u64
//! leaf element:    flags u32 | distance to its key u32 | key length u32 | value length u32
//! bucket's value:  top page u64 | sequence u64 | its only leaf, if that page is 0
//! ```

use std::io::{Read, Seek};

use bytes::Bytes;

use crate::error::Error;
use crate::file::{Database, number};

const BRANCH: u64 = 1;
const LEAF: u64 = 2;
const IS_BUCKET: u64 = 1;
/// Of a node's header, of each element, and of a bucket's header.
const FIXED_BYTES: usize = 16;

/// etcd's trees have about a hundred children to a branch, so real ones are at most 6 deep.
const MAX_DEPTH: usize = 16;
/// bbolt splits no node of up to four elements, so a leaf may hold four of etcd's largest values.
const MAX_LEAF_BYTES: u64 = 128 << 20;
const MAX_BRANCH_BYTES: u64 = 1 << 20;

/// Some bytes, and where the file has them.
#[derive(Clone)]
pub(crate) struct Located {
    pub bytes: Bytes,
    pub offset: u64,
}

impl Located {
    fn part(&self, start: usize, length: usize) -> Option<Self> {
        let end = start.checked_add(length).filter(|&end| end <= self.bytes.len())?;
        Some(Self { bytes: self.bytes.slice(start..end), offset: self.offset + start as u64 })
    }
}

/// A tree, by its top node.
#[derive(Clone)]
pub(crate) enum Bucket {
    Page(u64),
    Inline(Located),
}

pub(crate) struct Entry {
    pub key: Bytes,
    pub value: Located,
    is_bucket: bool,
}

enum Element {
    Child(u64),
    Entry(Entry),
}

impl<R: Read + Seek> Database<R> {
    /// The top-level bucket of this name.
    pub fn bucket(&mut self, name: &str) -> Result<Option<Bucket>, Error> {
        let mut found = None;
        self.walk(&Bucket::Page(self.meta.root), |entry| {
            if entry.is_bucket && entry.key == name {
                found = Some(parse_bucket(&entry.value).ok_or_else(|| bad_node(&entry.value))?);
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// Shows `visit` each entry, in the order of their keys. The work is linear in the file's size.
    pub fn walk(
        &mut self,
        bucket: &Bucket,
        mut visit: impl FnMut(Entry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // A tree has each page once. Branches that shared their children could otherwise make a walk take for ever.
        let mut pages_left = self.meta.pages;
        let top = match bucket {
            Bucket::Page(page) => self.read_node(*page, &mut pages_left)?,
            Bucket::Inline(leaf) => leaf.clone(),
        };
        let (mut path, mut last_key) = (vec![elements(&top)?.into_iter()], Vec::new());
        while let Some(siblings) = path.last_mut() {
            match siblings.next() {
                None => drop(path.pop()),
                Some(Element::Child(_)) if path.len() == MAX_DEPTH => {
                    return Err(Error::damaged(format!("a tree is over {MAX_DEPTH} levels deep")));
                }
                Some(Element::Child(page)) => {
                    path.push(elements(&self.read_node(page, &mut pages_left)?)?.into_iter());
                }
                // bbolt has no empty key, so this holds for the first one too.
                Some(Element::Entry(entry)) if entry.key <= last_key => {
                    let at = entry.value.offset;
                    return Err(Error::damaged(format!(
                        "the key before byte {at} is out of order"
                    )));
                }
                Some(Element::Entry(entry)) => {
                    entry.key[..].clone_into(&mut last_key);
                    visit(entry)?;
                }
            }
        }
        Ok(())
    }

    fn read_node(&mut self, page: u64, pages_left: &mut u64) -> Result<Located, Error> {
        let (page_bytes, all_pages) = (self.meta.page_bytes, self.meta.pages);
        if !(2..all_pages).contains(&page) {
            return Err(Error::damaged(format!("a tree names page {page}, of {all_pages}")));
        }
        let offset = page * page_bytes;
        let first = Located { bytes: self.read(offset, page_bytes)?, offset };
        let pages = number::<4>(&first.bytes, 12)
            .map(|further| further + 1)
            .filter(|&pages| {
                pages <= all_pages - page && number::<8>(&first.bytes, 0) == Some(page)
            })
            .ok_or_else(|| bad_node(&first))?;
        *pages_left = pages_left
            .checked_sub(pages)
            .ok_or_else(|| Error::damaged("a tree has some of its pages twice"))?;
        if pages == 1 {
            return Ok(first);
        }
        let is_leaf = number::<2>(&first.bytes, 8) == Some(LEAF);
        let limit = if is_leaf { MAX_LEAF_BYTES } else { MAX_BRANCH_BYTES };
        match pages * page_bytes {
            bytes if bytes <= limit => Ok(Located { bytes: self.read(offset, bytes)?, offset }),
            bytes => Err(Error::PastLimit { what: format!("a node of {bytes} bytes"), limit }),
        }
    }
}

fn bad_node(node: &Located) -> Error {
    Error::damaged(format!("the node at byte {} is malformed", node.offset))
}

fn parse_bucket(value: &Located) -> Option<Bucket> {
    let rest = value.part(FIXED_BYTES, value.bytes.len().checked_sub(FIXED_BYTES)?)?;
    Some(match number::<8>(&value.bytes, 0)? {
        // A copy, which does not keep a large leaf in memory for the sake of a part of it.
        0 => Bucket::Inline(Located { bytes: Bytes::copy_from_slice(&rest.bytes), ..rest }),
        page => Bucket::Page(page),
    })
}

fn elements(node: &Located) -> Result<Vec<Element>, Error> {
    parse_elements(node).ok_or_else(|| bad_node(node))
}

/// bbolt writes the keys and values one after another, right behind the elements. Insisting on that finds a
/// damaged count or length, and keeps 65,535 elements from all claiming the same large value.
fn parse_elements(node: &Located) -> Option<Vec<Element>> {
    let (kind, count) = (number::<2>(&node.bytes, 8)?, number::<2>(&node.bytes, 10)? as usize);
    if kind != LEAF && (kind != BRANCH || count == 0) {
        return None;
    }
    let mut next = FIXED_BYTES * (count + 1);
    let parse = |at: usize| {
        let field = |index: usize| number::<4>(&node.bytes, at + 4 * index).map(|it| it as usize);
        let (distance, key_bytes, value_bytes) = match kind {
            LEAF => (field(1)?, field(2)?, field(3)?),
            _ => (field(0)?, field(1)?, 0),
        };
        let key = node.part(next, key_bytes).filter(|_| distance == next - at)?.bytes;
        let value = node.part(next + key_bytes, value_bytes)?;
        next += key_bytes + value_bytes;
        Some(match kind {
            LEAF => Element::Entry(Entry { key, value, is_bucket: field(0)? as u64 == IS_BUCKET }),
            _ => Element::Child(number::<8>(&node.bytes, at + 8)?),
        })
    };
    (1..=count).map(|index| FIXED_BYTES * index).map(parse).collect()
}

//! Finds the header blocks among what an HTTP/2 client sends (RFC 9113), and passes all else on
//! unchanged.

use std::net::SocketAddr;

use bytes::{Buf, Bytes, BytesMut};

use super::fields::{BadBlock, Fields, MAX_BLOCK_BYTES};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const HEAD_BYTES: usize = 9;
/// Of one block. Empty ones could otherwise go on for ever.
const MAX_FRAMES: usize = 8;

const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
const PRIORITY_BYTES: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Preface,
    FirstRequest,
    /// The first request was mended, so the server's HPACK table is not the client's, and every
    /// later block has to be rewritten too.
    Rewriting,
    Finished,
}

/// Call `pull` until it gives nothing, and only then `push`. So it holds one read and one block at
/// most.
pub struct Rewriter {
    stage: Stage,
    input: BytesMut,
    /// How much of the present frame has yet to be passed on as it is.
    to_pass: usize,
    fields: Fields,
}

struct Head {
    length: usize,
    kind: u8,
    flags: u8,
    stream: u32,
}

/// A HEADERS frame and its continuations.
struct Block {
    first: Head,
    fields: Vec<u8>,
    /// Of all its frames.
    wire_bytes: usize,
}

impl Rewriter {
    pub fn new(local: SocketAddr) -> Self {
        Self {
            stage: Stage::Preface,
            input: BytesMut::new(),
            to_pass: 0,
            fields: Fields::new(local),
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// Whether the connection needs no mending. The last `pull` has then given all that was held.
    pub fn is_finished(&self) -> bool {
        self.stage == Stage::Finished
    }

    /// The next bytes for the server; none if that takes more input.
    pub fn pull(&mut self) -> Result<Bytes, BadBlock> {
        if self.stage == Stage::Preface {
            if self.input.starts_with(PREFACE) {
                (self.stage, self.to_pass) = (Stage::FirstRequest, PREFACE.len());
            } else if PREFACE.starts_with(&self.input) {
                return Ok(Bytes::new());
            } else {
                return Ok(self.finish());
            }
        }
        if self.to_pass == 0 {
            match Head::parse(&self.input) {
                None => return Ok(Bytes::new()),
                Some(head) if head.kind == HEADERS => return self.pull_block(),
                Some(head) => self.to_pass = HEAD_BYTES + head.length,
            }
        }
        let passed = self.input.split_to(self.to_pass.min(self.input.len()));
        self.to_pass -= passed.len();
        Ok(passed.freeze())
    }

    fn pull_block(&mut self) -> Result<Bytes, BadBlock> {
        let Some(block) = Block::parse(&self.input).transpose() else { return Ok(Bytes::new()) };
        let rewritten = block.and_then(|block| Ok((self.fields.rewrite(&block.fields)?, block)));
        // The limits here are not the server's, so whatever else is wrong with a first request is
        // left to it.
        let is_mended = rewritten.as_ref().is_ok_and(|(rewritten, _)| rewritten.is_mended);
        if self.stage == Stage::FirstRequest && !is_mended {
            return Ok(self.finish());
        }
        let (rewritten, Block { first, wire_bytes, .. }) = rewritten?;
        self.stage = Stage::Rewriting;
        self.input.advance(wire_bytes);
        let flags = (first.flags & END_STREAM) | END_HEADERS;
        Ok(frame(HEADERS, flags, first.stream, &rewritten.block).into())
    }

    fn finish(&mut self) -> Bytes {
        self.stage = Stage::Finished;
        self.input.split().freeze()
    }
}

impl Head {
    fn parse(input: &[u8]) -> Option<Self> {
        let mut head = input.get(..HEAD_BYTES)?;
        let length = head.get_uint(3) as usize;
        Some(Self { length, kind: head.get_u8(), flags: head.get_u8(), stream: head.get_u32() })
    }

    /// What a HEADERS frame holds besides its padding and its priority, which the server ignores.
    fn fragment<'a>(&self, mut payload: &'a [u8]) -> Option<&'a [u8]> {
        let padding = if self.flags & PADDED == 0 { 0 } else { *payload.split_off_first()? };
        let start = if self.flags & PRIORITY == 0 { 0 } else { PRIORITY_BYTES };
        payload.get(start..payload.len().checked_sub(padding.into())?)
    }
}

impl Block {
    /// `input` begins with a HEADERS frame. `None` if the block has not arrived whole.
    fn parse(input: &[u8]) -> Result<Option<Self>, BadBlock> {
        let Some(first) = Head::parse(input) else { return Ok(None) };
        let (mut fragments, mut at) = (Vec::new(), 0);
        while fragments.len() < MAX_FRAMES {
            let Some(head) = Head::parse(&input[at..]) else { return Ok(None) };
            let (start, end) = (at + HEAD_BYTES, at + HEAD_BYTES + head.length);
            if end > MAX_BLOCK_BYTES {
                break;
            }
            let Some(payload) = input.get(start..end) else { return Ok(None) };
            let fragment = match at {
                0 => head.fragment(payload),
                _ => (head.kind == CONTINUATION && head.stream == first.stream).then_some(payload),
            };
            fragments.push(fragment.ok_or(BadBlock::Malformed)?);
            if head.flags & END_HEADERS != 0 {
                return Ok(Some(Self { first, fields: fragments.concat(), wire_bytes: end }));
            }
            at = end;
        }
        Err(BadBlock::TooLarge)
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATA: u8 = 0;
    const SETTINGS: u8 = 4;
    /// The newest entry of the dynamic table.
    const INDEXED: u8 = 0x80 | 62;
    const MENDED: &[u8] = b"\x00\x0a:authority\x03a:1";

    /// What the server gets if `input` arrives in pieces of `size`, and whether the rewriter has
    /// stood aside.
    fn pass(input: &[u8], size: usize) -> Result<(Vec<u8>, bool), BadBlock> {
        let (mut rewriter, mut output) = (Rewriter::new(([127, 0, 0, 1], 1).into()), Vec::new());
        for piece in input.chunks(size) {
            if rewriter.is_finished() {
                output.extend(piece);
                continue;
            }
            rewriter.push(piece);
            while !rewriter.is_finished() {
                let before = output.len();
                output.extend(rewriter.pull()?);
                if output.len() == before {
                    break;
                }
            }
        }
        Ok((output, rewriter.is_finished()))
    }

    fn connection(frames: &[Vec<u8>]) -> Vec<u8> {
        [PREFACE, &frame(SETTINGS, 0, 0, &[]), &frames.concat()].concat()
    }

    /// A literal that enters the dynamic table.
    fn authority(value: &str) -> Vec<u8> {
        [&[0x41, value.len() as u8], value.as_bytes()].concat()
    }

    fn two_requests(value: &str) -> Vec<u8> {
        let block = authority(value);
        let wrapped = [&[2], &[0; PRIORITY_BYTES][..], &block[..3], &[0; 2]].concat();
        connection(&[
            frame(HEADERS, PADDED | PRIORITY, 1, &wrapped),
            frame(CONTINUATION, END_HEADERS, 1, &block[3..]),
            frame(DATA, END_STREAM, 1, &[HEADERS; 40]),
            frame(HEADERS, END_STREAM | END_HEADERS, 3, &[INDEXED]),
        ])
    }

    #[test]
    fn every_request_is_mended_however_its_bytes_arrive() {
        let input = two_requests("#initially=[http://a:1]");
        let expected = connection(&[
            frame(HEADERS, END_HEADERS, 1, MENDED),
            frame(DATA, END_STREAM, 1, &[HEADERS; 40]),
            frame(HEADERS, END_STREAM | END_HEADERS, 3, MENDED),
        ]);
        for size in 1..=input.len() {
            assert_eq!(pass(&input, size), Ok((expected.clone(), false)), "{size}");
        }
    }

    #[test]
    fn other_connections_are_left_alone_from_their_first_request_on() {
        for input in [
            two_requests("a:1"),
            b"POST /v3/kv/range HTTP/1.1\r\n\r\n".to_vec(),
            connection(&[frame(HEADERS, END_HEADERS, 1, &[INDEXED])]),
            connection(&[frame(HEADERS, END_HEADERS, 1, &[0x82; MAX_BLOCK_BYTES])]),
        ] {
            for size in [1, 7, input.len()] {
                assert_eq!(pass(&input, size), Ok((input.clone(), true)));
            }
        }
    }

    #[test]
    fn a_bad_block_ends_a_mended_connection() {
        let begun = frame(HEADERS, 0, 5, &[]);
        let endless = frame(CONTINUATION, 0, 5, &[]).repeat(MAX_FRAMES);
        for (rest, cause) in [
            (frame(HEADERS, END_HEADERS | PADDED, 5, &[9, 0]), BadBlock::Malformed),
            ([&begun[..], &frame(DATA, 0, 5, &[])].concat(), BadBlock::Malformed),
            ([&begun[..], &frame(CONTINUATION, END_HEADERS, 7, &[])].concat(), BadBlock::Malformed),
            ([begun, endless].concat(), BadBlock::TooLarge),
            (vec![0xff, 0xff, 0xff, HEADERS, 0, 0, 0, 0, 5], BadBlock::TooLarge),
        ] {
            assert_eq!(pass(&[two_requests("#"), rest].concat(), 5), Err(cause));
        }
    }

    #[test]
    fn a_damaged_byte_has_the_same_effect_however_the_bytes_arrive() {
        let input = two_requests("#initially=[http://a:1]");
        for at in PREFACE.len()..input.len() {
            for byte in [0, 1, 9, 0x20, 0x3f, 0x7f, 0x80, 0xff] {
                let mut damaged = input.clone();
                damaged[at] = byte;
                assert_eq!(pass(&damaged, 1), pass(&damaged, input.len()), "{byte} at {at}");
            }
        }
    }
}

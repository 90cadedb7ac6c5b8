//! The channel's framing: one JSON object a line.

use std::io::{self, Read};
use std::ops::Range;
use std::{error, fmt};

use serde::{Deserialize, Serialize};

/// The longest line that either side accepts.
pub const MAX_LINE: usize = 64 * 1024;

/// Appends `message` to `buffer` as one line.
pub fn encode(message: &impl Serialize, buffer: &mut Vec<u8>) {
    serde_json::to_writer(&mut *buffer, message).expect("channel messages have only string keys");
    buffer.push(b'\n');
}

pub fn decode<'l, Message: Deserialize<'l>>(line: &'l [u8]) -> serde_json::Result<Message> {
    // Given bytes, the parser would check each of the line's strings for UTF-8 by itself.
    str::from_utf8(line).map_or_else(|_| serde_json::from_slice(line), serde_json::from_str)
}

/// Cuts a stream into lines, however it is cut into reads. Blank lines are skipped.
#[derive(Default)]
pub struct Lines {
    buffer: Vec<u8>,
    /// How much of the buffer has been handed out.
    taken: usize,
}

/// The connection cannot go on, since no later line can be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineTooLong;

impl Lines {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.taken));
        self.buffer.extend_from_slice(bytes);
    }

    /// The next whole line, if it has arrived.
    pub fn pop(&mut self) -> Result<Option<&[u8]>, LineTooLong> {
        Ok(self.find()?.map(|line| &self.buffer[line]))
    }

    /// Waits for the next line. `None` at the end of the stream, also in the middle of a line.
    pub fn read_from(&mut self, stream: &mut impl Read) -> io::Result<Option<&[u8]>> {
        loop {
            if let Some(line) = self.find().map_err(io::Error::other)? {
                return Ok(Some(&self.buffer[line]));
            }
            let mut chunk = [0; 8192];
            match stream.read(&mut chunk) {
                Ok(0) => return Ok(None),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => self.push(&chunk[..read?]),
            }
        }
    }

    fn find(&mut self) -> Result<Option<Range<usize>>, LineTooLong> {
        while let Some(len) = memchr::memchr(b'\n', &self.buffer[self.taken..]) {
            let line = self.taken..self.taken + len;
            self.taken = line.end + 1;
            if !self.buffer[line.clone()].trim_ascii().is_empty() {
                return Ok(Some(line));
            }
        }
        if self.buffer.len() - self.taken > MAX_LINE { Err(LineTooLong) } else { Ok(None) }
    }
}

impl fmt::Display for LineTooLong {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "a line is longer than {MAX_LINE} bytes")
    }
}

impl error::Error for LineTooLong {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_the_same_however_the_stream_is_cut() {
        for size in 1..12 {
            let (mut lines, mut found) = (Lines::default(), Vec::new());
            for chunk in b"one\n\n \r\ntwo\nthr".chunks(size) {
                lines.push(chunk);
                while let Some(line) = lines.pop().unwrap() {
                    found.push(line.to_vec());
                }
            }
            assert_eq!(found, [b"one", b"two"]);
        }
    }

    #[test]
    fn a_line_without_an_end_is_refused_at_the_limit() {
        let mut lines = Lines::default();
        lines.push(&[b'x'; MAX_LINE]);
        assert_eq!(lines.pop(), Ok(None));
        lines.push(b"x");
        assert_eq!(lines.pop(), Err(LineTooLong));
    }
}

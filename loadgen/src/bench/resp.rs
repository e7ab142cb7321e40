//! Just enough of Redis's protocol: commands out, and replies that are values or flat arrays.

use crate::load::read_more;
use anyhow::{Result, bail};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

/// A value, or the message of an error.
pub type Reply<'a> = Result<&'a [u8], &'a [u8]>;

pub fn write(out: &mut Vec<u8>, command: &[&str]) {
    write_start(out, command, 0);
}

/// Writes a command but for its last `more` arguments.
pub fn write_start(out: &mut Vec<u8>, start: &[&str], more: usize) {
    write_length(out, b'*', start.len() + more);
    start.iter().for_each(|argument| write_argument(out, argument));
}

pub fn write_argument(out: &mut Vec<u8>, argument: impl AsRef<[u8]>) {
    let argument = argument.as_ref();
    write_length(out, b'$', argument.len());
    out.extend_from_slice(argument);
    out.extend_from_slice(b"\r\n");
}

fn write_length(out: &mut Vec<u8>, mark: u8, length: usize) {
    out.push(mark);
    out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// The whole replies at the start of `input`. An array comes as its length, and then its values.
pub fn replies(mut input: &[u8]) -> impl Iterator<Item = Reply<'_>> {
    std::iter::from_fn(move || {
        let (line, rest) = input.split_at(input.iter().position(|&byte| byte == b'\n')? + 1);
        let (&mark, text) = line.trim_ascii_end().split_first()?;
        input = rest;
        match mark {
            b'+' | b':' | b'*' => Some(Ok(text)),
            b'$' if text == b"-1" => Some(Err(b"no such key".as_slice())),
            b'$' => {
                let length: usize = std::str::from_utf8(text).ok()?.parse().ok()?;
                input = rest.get(length + 2..)?;
                Some(Ok(&rest[..length]))
            }
            _ => Some(Err(text)),
        }
    })
}

/// The sum of an array of integers, once `input` holds all of it.
pub fn sum_of_array(input: &[u8]) -> Result<Option<i64>> {
    let mut numbers = replies(input).map(|reply| match reply {
        Ok(digits) => Ok(str::from_utf8(digits)?.parse::<i64>()?),
        Err(message) => bail!("Redis said: {}", String::from_utf8_lossy(message)),
    });
    let Some(length) = numbers.next().transpose()? else { return Ok(None) };
    let (count, sum) =
        numbers.try_fold((0, 0), |(count, sum), it| it.map(|it| (count + 1, sum + it)))?;
    Ok((count == length).then_some(sum))
}

/// Sends `count` commands at once and gives their replies, failing if any is an error.
pub async fn exchange(
    stream: &mut TcpStream,
    commands: &[u8],
    count: usize,
) -> Result<Vec<String>> {
    stream.write_all(commands).await?;
    let mut input = Vec::new();
    while replies(&input).count() < count {
        read_more(stream, &mut input).await?;
    }
    let text = |reply| match reply {
        Ok(value) => Ok(String::from_utf8_lossy(value).into_owned()),
        Err(message) => bail!("Redis said: {}", String::from_utf8_lossy(message)),
    };
    replies(&input).map(text).collect()
}

/// Sends one command and gives its reply.
pub async fn ask(stream: &mut TcpStream, command: &[&str]) -> Result<String> {
    let mut out = Vec::new();
    write(&mut out, command);
    Ok(exchange(stream, &out, 1).await?.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_replies_are_given() {
        let input = b":1\r\n-ERR no\r\n$3\r\na\nb\r\n";
        let all: [Reply; 3] = [Ok(b"1"), Err(b"ERR no"), Ok(b"a\nb")];
        assert_eq!(replies(input).collect::<Vec<_>>(), all);
        assert_eq!(replies(&input[..input.len() - 1]).collect::<Vec<_>>(), all[..2]);
    }

    #[test]
    fn an_array_is_summed_once_it_is_whole_and_a_missing_key_fails_it() {
        let input = b"*2\r\n$2\r\n40\r\n$1\r\n2\r\n";
        assert_eq!(sum_of_array(input).unwrap(), Some(42));
        assert!((0..input.len()).all(|end| sum_of_array(&input[..end]).unwrap().is_none()));
        assert!(sum_of_array(b"*2\r\n$1\r\n4\r\n$-1\r\n").is_err());
    }
}

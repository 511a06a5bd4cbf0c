//! Runs the soak's few text commands through the native client, so that one model checks every way in.
//!
//! `mica-bridge SOCKET SERVER_FILE [one-sided] [keep]`. It keeps no value and judges none. Commands
//! are called as they arrive, so a pipeline is in flight together.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use mica_client::{Client, OnReturn, Pending, Value};

/// Waits for a command's result, and spells it.
type Reply = Box<dyn FnOnce() -> Vec<u8> + Send>;

fn main() -> Result<(), Box<dyn Error>> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [socket, servers, options @ ..] = &words[..] else {
        return Err("usage: mica-bridge SOCKET SERVER_FILE [one-sided] [keep]".into());
    };
    // A command should fail only because its node has.
    let mut builder = (Client::builder().server_file(servers)).timeout(Duration::from_secs(60));
    for option in options {
        builder = match &option[..] {
            "one-sided" => builder.one_sided(true),
            "keep" => builder.on_return(OnReturn::Keep),
            _ => return Err(format!("{option} is not an option").into()),
        };
    }
    let client = builder.build()?;

    for stream in UnixListener::bind(socket)?.incoming() {
        let (client, stream) = (client.clone(), stream?);
        let (mut output, (replies, waiting)) = (stream.try_clone()?, mpsc::channel::<Reply>());
        thread::spawn(move || serve(&client, stream, &replies));
        thread::spawn(move || (waiting.iter()).try_for_each(|reply| output.write_all(&reply())));
    }
    Ok(())
}

fn serve(client: &Client, stream: UnixStream, replies: &Sender<Reply>) -> io::Result<()> {
    let (mut input, mut line) = (BufReader::new(stream), String::new());
    while input.read_line(&mut line)? > 0 {
        let reply = call(client, &std::mem::take(&mut line), &mut input)?;
        (replies.send(reply)).map_err(|_| io::ErrorKind::BrokenPipe)?;
    }
    Ok(())
}

fn call(client: &Client, line: &str, input: &mut impl Read) -> io::Result<Reply> {
    let number = |word: &str| word.parse::<u64>().map_err(io::Error::other);
    let mut read_value = |length: &str| {
        let mut bytes = vec![0; number(length)? as usize];
        input.read_exact(&mut bytes)?;
        input.read_exact(&mut [0; 2]).map(|()| bytes)
    };
    let either = |yes: &'static str, no| move |is_so| if is_so { yes } else { no }.into();

    Ok(match Vec::from_iter(line.split_whitespace())[..] {
        ["get", key] => {
            let start = format!("VALUE {key}");
            spell(client.get(key), move |found| match found {
                Some(item) => {
                    let head = format!("{start} {} {}\r\n", item.flags, item.value.len());
                    [head.as_bytes(), &item.value, b"\r\nEND"].concat()
                }
                None => "END".into(),
            })
        }
        ["set", key, "0", seconds, length] => {
            let value = match (Value::new(read_value(length)?), number(seconds)?) {
                (value, 0) => value,
                (value, seconds) => value.expiry(Duration::from_secs(seconds)),
            };
            spell(client.set(key, value), |()| "STORED".into())
        }
        ["append", key, "0", "0", length] => {
            let appended = client.append(key, read_value(length)?);
            spell(appended, either("STORED", "NOT_STORED"))
        }
        ["delete", key] => spell(client.delete(key), either("DELETED", "NOT_FOUND")),
        ["incr", key, delta] => spell(client.increment(key, number(delta)?), |count| {
            count.map_or("NOT_FOUND".into(), |count| count.to_string().into())
        }),
        ["stats"] => {
            let (nodes, counts) = (client.nodes(), client.one_sided_counts());
            let lines = format!(
                "STAT pool_nodes {}\r\nSTAT pool_nodes_up {}\r\n\
                 STAT one_sided_hits {}\r\nSTAT one_sided_fallbacks {}\r\nEND\r\n",
                nodes.len(),
                nodes.iter().filter(|node| node.is_up()).count(),
                counts.hits,
                counts.fallbacks,
            );
            Box::new(|| lines.into())
        }
        _ => return Err(io::Error::other("no such command")),
    })
}

/// A node's failure is worded as the proxy words it.
fn spell<T: Send + 'static>(
    pending: Pending<T>,
    words: impl FnOnce(T) -> Vec<u8> + Send + 'static,
) -> Reply {
    Box::new(move || {
        let mut reply = match pending.wait() {
            Ok(result) => words(result),
            Err(mica_client::Error::Unavailable) => "SERVER_ERROR node unavailable".into(),
            Err(mica_client::Error::UnknownOutcome) => {
                "SERVER_ERROR node stopped answering; the command may have been applied".into()
            }
            Err(error) => format!("ERROR {error}").into(),
        };
        reply.extend(b"\r\n");
        reply
    })
}

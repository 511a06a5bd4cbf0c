//! The text commands that act on the server or the connection.

use std::sync::LazyLock;

use super::dump::Format;
use super::encode::Shape;
use super::{BAD_EXPTIME, BAD_FORMAT, Dump, Line, Style, Tokens, exptime, number};
use crate::control::{FlashSetting, StatsGroup};
use crate::{
    Action, Control, Expiry, MAX_LOGIN_BYTES, MEMCACHED_VERSION, Message, Request, Step, Topics,
};

/// The one slab class that the store is reported as, and one more than memcached's highest.
const CLASS: u32 = 1;
const CLASS_LIMIT: u32 = 64;

const ERROR: &str = "ERROR";
const NO_SLABS: &str = "CLIENT_ERROR mica has no slabs or LRU queues to tune";

static VERSION: LazyLock<String> = LazyLock::new(|| format!("VERSION {MEMCACHED_VERSION}"));

/// A thing to do, or a line to answer with.
type Decoded = Result<(Action<'static>, Shape), &'static str>;

pub fn decode(mut words: Tokens<'_>) -> Message<'static> {
    let name = words.next().unwrap_or_default();
    let always_answers = matches!(name, b"version" | b"stats" | b"watch");
    let noreply = words.noreply() && !always_answers;

    let decoded = match name {
        b"version" => Err(&**VERSION),
        b"quit" => act(Action::Quit(None)),
        b"stats" => stats(words),
        b"flush_all" => flush_all(words, noreply),
        b"verbosity" => words
            .next()
            .and_then(number)
            .map_or(Err(BAD_FORMAT), |level| act(Action::Verbosity(level))),
        b"cache_memlimit" => memory_limit(words),
        b"extstore" => extstore(words),
        b"lru_crawler" => crawler(words),
        b"watch" => watch(words),
        b"shutdown" => match (words.next(), words.next()) {
            (None | Some(b"graceful"), None) => act(Action::Shutdown),
            _ => Err("CLIENT_ERROR invalid shutdown mode"),
        },
        b"refresh_certs" => act(Action::RefreshCertificates),
        b"slabs" | b"lru" if words.next().is_some() => Err(NO_SLABS),
        // A browser can be made to post commands to any port.
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            act(Action::Close(None))
        }
        _ => Err(ERROR),
    };

    match decoded {
        Ok((action, shape)) => Style { shape, noreply }.message(action),
        Err(text) => Style {
            noreply,
            ..Style::PLAIN
        }
        .phrase(text),
    }
}

/// Before it has logged in, a client may only `set` any key to its user name and password.
pub fn log_in<'a>(name: &[u8], mut line: Line<'a>) -> Step<'a> {
    let (b"set", Some(value_bytes)) = (name, line.arguments.nth(3).and_then(number)) else {
        return line.say("CLIENT_ERROR unauthenticated");
    };
    if value_bytes > MAX_LOGIN_BYTES {
        return line.say("CLIENT_ERROR auth token too long");
    }

    line.with_block(value_bytes, |token| {
        let Some(token) = token else {
            return Style::PLAIN.phrase("CLIENT_ERROR bad command line termination");
        };
        match memchr::memchr(b' ', token) {
            Some(space) => {
                let (user, password) = (&token[..space], &token[space + 1..]);
                Style::PLAIN.message(Action::LogIn { user, password })
            }
            None => Style::PLAIN.phrase("CLIENT_ERROR bad authentication token format"),
        }
    })
}

fn act(action: Action<'static>) -> Decoded {
    Ok((action, Style::PLAIN.shape))
}

fn control(control: Control, shape: Shape) -> Decoded {
    Ok((Action::Run(Request::control(control)), shape))
}

fn extstore(mut words: Tokens<'_>) -> Decoded {
    let (Some(name), Some(value)) = (words.next(), words.next()) else {
        return Err(ERROR);
    };
    let setting = match name {
        b"item_size" => FlashSetting::ItemSize,
        b"item_age" => FlashSetting::ItemAge,
        b"recache_rate" => FlashSetting::RecacheRate,
        // These tune a compaction that never runs, so its bounds hold whatever they are.
        b"compact_under" | b"drop_under" | b"drop_unread" | b"max_frag" | b"max_sleep"
        | b"free_memchunks" => return Err("OK"),
        b"low_ttl" => return Err("CLIENT_ERROR mica keeps all TTLs in one ring"),
        _ => return Err(ERROR),
    };
    control(
        Control::Flash(setting, number(value).ok_or(ERROR)?),
        Shape::FlashSetting,
    )
}

fn stats(mut words: Tokens<'_>) -> Decoded {
    match words.next().unwrap_or_default() {
        b"reset" => control(Control::ResetStats, Shape::Reset),
        b"detail" => match words.next() {
            Some(b"on") => control(Control::Detail(true), Shape::DetailSwitch),
            Some(b"off") => control(Control::Detail(false), Shape::DetailSwitch),
            Some(b"dump") => control(Control::Stats(StatsGroup::Detail), Shape::Detail),
            _ => Err("CLIENT_ERROR usage: stats detail on|off|dump"),
        },
        b"cachedump" => {
            let (Some(class), Some(limit)) = (words.next(), words.next()) else {
                return Err("CLIENT_ERROR bad command line");
            };
            match (number(class), number::<u32>(limit)) {
                (None, _) | (_, None) => Err(BAD_FORMAT),
                (Some(CLASS), Some(0)) => act(Action::Dump(Dump::all(Format::Items))),
                (Some(CLASS), Some(limit)) => dump(Format::Items, limit.into()),
                (Some(CLASS_LIMIT..), _) => Err("CLIENT_ERROR Illegal slab id"),
                _ => dump(Format::Items, 0),
            }
        }
        name => control(
            Control::Stats(StatsGroup::named(name).ok_or(ERROR)?),
            Shape::Stats,
        ),
    }
}

fn dump(format: Format, limit: u64) -> Decoded {
    act(Action::Dump(Dump { format, limit }))
}

fn flush_all(mut words: Tokens<'_>, noreply: bool) -> Decoded {
    let delayed = words.count() > usize::from(noreply);
    let when = if delayed {
        words.next().and_then(exptime)
    } else {
        Some(Expiry::Never)
    };
    control(Control::Flush(when.ok_or(BAD_EXPTIME)?), Shape::Flushed)
}

fn memory_limit(mut words: Tokens<'_>) -> Decoded {
    match words.next().and_then(number).ok_or(ERROR)? {
        0..8 => Err("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m"),
        1_000_000_001.. => Err("MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes"),
        mebibytes => control(Control::MemoryLimit(mebibytes), Shape::MemoryLimit),
    }
}

fn crawler(mut words: Tokens<'_>) -> Decoded {
    let (format, classes) = match (words.next(), words.next(), words.next()) {
        (Some(b"metadump"), Some(classes), None) => (Format::Metadata, classes),
        (Some(b"mgdump"), Some(classes), None) => (Format::Keys, classes),
        // What these ask for is always so: expired items are reaped without being asked.
        (Some(b"enable"), None, _) => return Err("OK"),
        (Some(b"crawl"), Some(classes), None) => return includes_store(classes).and(Err("OK")),
        (Some(b"disable" | b"sleep" | b"tocrawl"), ..) => return Err(NO_SLABS),
        _ => return Err(ERROR),
    };
    if includes_store(classes)? {
        act(Action::Dump(Dump::all(format)))
    } else {
        dump(format, 0)
    }
}

fn includes_store(classes: &[u8]) -> Result<bool, &'static str> {
    if matches!(classes, b"all" | b"hash") {
        return Ok(true);
    }
    classes
        .split(|&byte| byte == b',')
        .try_fold(false, |found, class| match number(class) {
            Some(class @ 1..CLASS_LIMIT) => Ok(found || class == CLASS),
            _ => Err("BADCLASS invalid class id"),
        })
}

fn watch(words: Tokens<'_>) -> Decoded {
    let mut topics = if words.rest().is_empty() {
        Topics::FETCHES
    } else {
        Topics::default()
    };
    for word in words {
        let topic = match word {
            b"fetchers" => Topics::FETCHES,
            b"mutations" => Topics::MUTATIONS,
            b"deletions" => Topics::DELETIONS,
            b"evictions" => Topics::EVICTIONS,
            b"connevents" => Topics::CONNECTIONS,
            _ => return Err(ERROR),
        };
        topics.0 |= topic.0;
    }
    act(Action::Watch(topics))
}

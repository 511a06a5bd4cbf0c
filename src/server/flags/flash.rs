//! memcached's `-o ext_*` options. Without `ext_path`, they are left to be noticed as idle.

use mica_frontend::flags::extended::first_word;
use mica_frontend::flags::{CommonArgs, Notices};

use crate::flash::Config;

const MIB: u64 = 1 << 20;
const MAX_THREADS: u32 = 64;
const MAX_BUFFER_MIB: u32 = 2048;

/// What may follow a file's size in memcached, to set it apart for some pages.
const PAGE_KINDS: [&str; 6] = [
    "default",
    "compact",
    "coldcompact",
    "lowttl",
    "chunked",
    "old",
];

pub const HELP: &str = "\
Options for -o that keep values on a disk:
  ext_path=FILE:SIZE    A file for them, such as /data/cache:100G; may be repeated
  ext_item_size=BYTES   Smaller items stay in memory (512)
  ext_item_age=SECONDS  Also send values that are idle this long
  ext_recache_rate=N    One in N second hits brings its value back; 0 is none (1)
  ext_page_size=MIB     How much of the file is given up at a time (64)
  ext_wbuf_size=MIB     The size of each of three write buffers (4)
  ext_threads=N         How many reads run at once (4)";

/// Takes the flash tier's options out of `-o`, if a file is named.
pub fn take(args: &mut CommonArgs, notices: &mut Notices) -> Result<Option<Config>, String> {
    let options = args.extended.iter().flat_map(|list| list.split(','));
    let (ours, others): (Vec<String>, _) = options
        .map(|option| option.trim().to_owned())
        .partition(|option| option.starts_with("ext_"));
    if !ours.iter().any(|option| option.starts_with("ext_path")) {
        return Ok(None);
    }
    args.extended = others;

    let mut config = Config::default();
    for option in &ours {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        set(&mut config, name, value, args, notices)
            .map_err(|reason| format!("-o {option}: {reason}"))?;
    }
    match (config.files.iter()).find(|(_, bytes)| *bytes < config.page_bytes) {
        Some((path, _)) => Err(format!(
            "-o ext_path={}: its size is less than ext_page_size, {} MiB",
            path.display(),
            config.page_bytes / MIB
        )),
        None => Ok(Some(config)),
    }
}

fn set(
    config: &mut Config,
    name: &str,
    value: &str,
    args: &CommonArgs,
    notices: &mut Notices,
) -> Result<(), &'static str> {
    let number = first_word(value)
        .parse()
        .map_err(|_| "expected a whole number");
    let mut within = |most: u32| {
        let number: u32 = number?;
        let kept = number.clamp(1, most);
        if kept != number {
            notices.add(format!("-o {name}={number} is read as {kept}"));
        }
        Ok(kept)
    };
    match name {
        "ext_page_size" => config.page_bytes = u64::from(within(u32::MAX)?) * MIB,
        "ext_wbuf_size" => {
            config.buffer_bytes = (u64::from(within(MAX_BUFFER_MIB)?) * MIB) as usize
        }
        "ext_threads" => config.reading_threads = within(MAX_THREADS)? as usize,
        "ext_item_size" => config.item_bytes = number?,
        "ext_item_age" => config.item_age_seconds = number?,
        "ext_recache_rate" => config.recache_rate = number?,
        "ext_path" => {
            let mut parts = value.split(':').filter(|part| !part.is_empty());
            let (path, size) = (parts.next().zip(parts.next()))
                .ok_or("expected FILE:SIZE, such as /data/cache:100G")?;
            let bytes =
                size_bytes(size, notices).ok_or("expected a size that ends in M, G, T or P")?;
            config.files.push((args.file_to_make(path.as_ref()), bytes));
            match parts.next() {
                None | Some("default") => {}
                Some(kind) if PAGE_KINDS.contains(&kind) => {
                    notices.add(format!(":{kind} has no effect: all files make one ring"))
                }
                Some(_) => return Err("nothing is expected after the size"),
            }
        }
        _ => {
            let reason = match name {
                "ext_low_ttl" => "the ring is reused in order, whatever the TTLs",
                "ext_io_depth" => "each of ext_threads has one read under way",
                "ext_compact_under" | "ext_drop_under" | "ext_max_sleep" | "ext_max_frag"
                | "ext_drop_unread" => "there is no compaction",
                _ => return Err("no such option"),
            };
            notices.add(format!("-o {name} has no effect: {reason}"));
        }
    }
    Ok(())
}

fn size_bytes(text: &str, notices: &mut Notices) -> Option<u64> {
    let unit = text.chars().next_back()?;
    let power = "mgtp".find(unit.to_ascii_lowercase())?;
    let count = notices.number("the size of -o ext_path", &text[..text.len() - 1]);
    u64::try_from(count).ok()?.checked_mul(MIB << (10 * power))
}

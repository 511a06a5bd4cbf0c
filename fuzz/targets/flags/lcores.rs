//! DPDK's arguments are either left alone, or gain a list that puts each lcore on a CPU of its own.

#[allow(dead_code)]
#[path = "../../../crates/transport/src/dpdk/plan/cpus.rs"]
mod cpus;

const CORES: usize = 3;

pub fn check(input: &[u8]) {
    let text = format!(
        "-l{}",
        String::from_utf8_lossy(&input[..input.len().min(60)])
    );
    let given = Vec::from_iter(text.split('\n').map(String::from));
    let words = cpus::arguments(given.clone(), CORES, &[0, 1], |cpu| cpu);
    if words == given {
        return;
    }
    assert!(given.ends_with(&words[1..]) && given.len() - words.len() <= 1);
    let lcores = words[0].strip_prefix("--lcores=").unwrap().split(',');
    let cpus = Vec::from_iter((0..).zip(lcores).map(|(id, lcore)| {
        let cpu = lcore.strip_prefix(&format!("{id}@")).unwrap();
        cpu.parse::<u16>().unwrap()
    }));
    assert!(cpus.len() <= CORES && cpus.is_sorted_by(|one, next| one < next));
}

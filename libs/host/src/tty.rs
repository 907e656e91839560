//! A tty's input reaches its reader through an unbound kworker, which is an ordinary thread.

use crate::Refusal;
use crate::tree::Tree;

const CPUMASK: &str = "sys/devices/virtual/workqueue/cpumask";

/// Objects if the kworker that delivers a tty's input may run on `cpu`, where tasks starve it.
pub fn check_tty_input(cpu: usize) -> Result<(), Refusal> {
    check(&Tree::live(), cpu)
}

pub(crate) fn check(tree: &Tree, cpu: usize) -> Result<(), Refusal> {
    if tree.text(CPUMASK).is_some_and(|mask| !has_bit(&mask, cpu)) {
        return Ok(());
    }
    let fix = if tree.text("sys/devices/system/cpu/online") == Some(cpu.to_string()) {
        "with one CPU, do not wait for a tty's input in a step: take what has arrived".into()
    } else {
        format!("if a task reads a tty, isolate CPU {cpu} or take it out of /{CPUMASK}")
    };
    Err(Refusal::new(
        format!(
            "a tty's input passes through an ordinary kworker, which even the lowest task can \
             starve on CPU {cpu}"
        ),
        fix,
    ))
}

/// Reads a mask as the kernel writes it: hexadecimal, with a comma every 32 bits.
fn has_bit(mask: &str, bit: usize) -> bool {
    let mut digits = mask.chars().rev().filter_map(|digit| digit.to_digit(16));
    digits.nth(bit / 4).is_some_and(|digit| digit >> (bit % 4) & 1 == 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::fake;

    #[test]
    fn only_a_core_that_the_unbound_kworkers_may_use_is_objected_to() {
        let (tree, _root) = fake(&[(CPUMASK, "02,00000017")]);
        assert!((0..64).filter(|&cpu| check(&tree, cpu).is_err()).eq([0, 1, 2, 4, 33]));
        assert!(check(&tree, 0).unwrap_err().fix.contains(CPUMASK));
    }

    #[test]
    fn a_machine_with_one_cpu_is_not_told_to_isolate_it() {
        let (tree, _root) = fake(&[(CPUMASK, "1"), ("sys/devices/system/cpu/online", "0")]);
        assert!(check(&tree, 0).unwrap_err().fix.starts_with("with one CPU"));
    }
}

use super::*;

#[test]
fn a_charge_comes_back_only_once_no_window_contains_it() {
    let mut ledger = Ledger::new(Some(Nanos::millis(100)));
    let end = Instant::START + Nanos::millis(60);
    ledger.advance(end);
    ledger.charge(end, Nanos::millis(60));
    ledger.advance(Instant::START + KERNEL_WINDOW);
    assert_eq!(ledger.left(), Nanos::millis(40));
    ledger.advance(Instant::START + MEMORY);
    assert_eq!(ledger.left(), Nanos::millis(40) + SLOT);
    ledger.advance(end + MEMORY);
    assert_eq!(ledger.left(), Nanos::millis(100));
}

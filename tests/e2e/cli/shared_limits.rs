//! The note of `weir check` on a shared limit that denied requests can spend.

use crate::harness::*;

#[test]
fn the_note_is_true_and_its_advice_works() {
    for (setting, has_note, other_client) in
        [("", true, "OVER 0/1 0/5"), (", countDenied: false", false, "OK 0/1 3/5")]
    {
        let config = format!(
            "domain: app\ndescriptors:\n- {{key: ip, rate_limit: {{unit: year, requests_per_unit: 1}}}}\n\
             - {{key: site, value: all, rate_limit: {{unit: year, requests_per_unit: 5{setting}}}}}\n"
        );
        let (status, printed) = run_on_files(&[("a.yaml", &config)], "check --strict");
        let note = "a.yaml:4: if one request can match both rules, requests that `ip` denies \
                    still count against `site=all`";
        let named = [note, "`countDenied: false`"].map(|text| printed.contains(text));
        assert_eq!((status, named), (0, [has_note; 2]), "{printed}");

        let weir = Weir::serve(&config, "");
        for _ in 0..10 {
            weir.ask("ip=a site=all");
        }
        assert_eq!(weir.ask("ip=b site=all"), other_client);
    }
}

"""`olq certify`: a certificate in the terminal."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from olq_torch.certify import page
from olq_torch.certify.certificate import certify_claims
from olq_torch.cli import display
from olq_torch.envs.factory import is_mdp_file, make_env


def certify(
    env: str, env_options: dict[str, Any], out: Path, as_json: bool, **arguments: Any
) -> bool:
    """Make, store and print a certificate. Returns whether a claim is violated."""
    settings = [f"{key}={value}" for key, value in env_options.items()]
    name = " ".join([Path(env).name if is_mdp_file(env) else env, *settings])
    certificate = certify_claims(make_env(env, **env_options), out=out, name=name, **arguments)
    if as_json:
        display.show_json(certificate)
    else:
        _show(certificate, out)
    return any(claim["verdict"] == "violated" for claim in certificate["claims"].values())


def _show(certificate: dict[str, Any], out: Path) -> None:
    console = display.console()
    console.print(page.title(certificate), style="bold")
    for paragraph in certificate["summary"]:
        console.print(f"\n{paragraph}")
    console.print()
    if certificate["claims"]:
        _show_claims(certificate)
    display.show_notes(certificate["notes"])
    if certificate["claims"]:
        display.show_whereabouts(out, "Witnesses", out / "certificate.json")
    else:
        display.show_whereabouts(out, "Policy", out / "policy.csv")


def _show_claims(certificate: dict[str, Any]) -> None:
    table = page.certificate_table(certificate)
    display.show_table(table.title, table.header[:-1], (row[:-1] for row in table.rows), False)
    claims_by_detail = defaultdict(list)  # many claims may be skipped for one reason
    for claim, *_, detail in table.rows:
        claims_by_detail[detail].append(claim)
    details = (("\n".join(names), detail) for detail, names in claims_by_detail.items())
    display.show_table("Details", ["", ""], details, numbers=False)
    if smaller := certificate["measurements"].get(page.SMALLER_BONUSES):
        display.show_table(*page.smaller_bonuses_table(smaller))

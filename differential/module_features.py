"""The module's features, each with its stand-in on stock nginx. A new feature is a new row."""

from __future__ import annotations

from dataclasses import replace

from feature import SLICE, Feature, ModuleFeature

DISKS = ("d0", "d1", "d2", "d3")
# A sliced location, but for the directive that slices.
UNSLICED = Feature("unsliced", cache="@SET@RANGE $slice_range;", key="$slice_range")


def placed(feature: Feature, level: str, directives: str) -> Feature:
    if level == "http":
        return replace(feature, http=f"{feature.http} {directives}")
    if level == "server":
        return replace(feature, server=f"{feature.server} {directives}")
    return replace(feature, cache=f"{feature.cache} {directives}")


def slices(name: str, chance: float, level: str, options: str = "") -> ModuleFeature:
    both = replace(UNSLICED, name=name, chance=chance, group="slice")
    return ModuleFeature(
        placed(both, level, f"cache_slice {SLICE}{options};"), placed(both, level, f"slice {SLICE};")
    )


def disks(name: str, chance: float, level: str, key: str) -> ModuleFeature:
    members = " ".join(f"disk {disk} ready=@DIR@/{disk}/ready;" for disk in DISKS)
    pool = f"cache_disks pool {{ {members} probe interval=50ms off; }}"
    ours = Feature(name, chance, "disks", http=pool, defines=(("ZONE", "$cache_zone"),))
    return ModuleFeature(placed(ours, level, f"cache_disk_select pool {key};"), Feature(name))


def revision(name: str, chance: float, level: str) -> ModuleFeature:
    ours = Feature(
        name,
        chance,
        "revision",
        http="cache_revision_zone ledger:128k state=@DIR@/ledger;",
        defines=(("PURGE", "cache_revision ledger; cache_purge_allow 127.0.0.1;"),),
    )
    return ModuleFeature(placed(ours, level, "cache_revision ledger;"), Feature(name))


def remote_redirect() -> ModuleFeature:
    def side(application: str, store: str) -> Feature:
        server = f"""location /remote/ {{ {application} @APPLICATION@ }}
            location @store {{ @CACHE@ {store} }}"""
        return Feature("remote", 0.2, excludes=("upstream",), server=server, is_route=True)

    passed = ("Accept", "Accept-Encoding", "Accept-Language", "User-Agent")
    by_hand = " ".join(f"proxy_set_header {it} $http_{it.lower().replace('-', '_')};" for it in passed)
    return ModuleFeature(
        side(
            "remote_redirect @store; remote_redirect_allow http://@ORIGIN@;",
            "proxy_pass $remote_redirect_url;",
        ),
        side("", f"set $url $upstream_http_x_url; proxy_pass_request_headers off; {by_hand} proxy_pass $url;"),
    )


def user_class() -> ModuleFeature:
    both = Feature("user_class", 0.2, key="$user_class", sends=("user_class",))
    # Regular expressions would change the numbered captures.
    maps = """map $http_user_agent $agent_class { default anonymous; Googlebot/2.1 bot; }
        map $cookie_session $user_class { default logged_in; "" $agent_class; }"""
    ours = replace(both, server="user_class_cookie session; user_class_header off;")
    return ModuleFeature(ours, replace(both, http=maps))


MODULE_FEATURES = (
    slices("slice", 0.2, "location"),
    slices("slice_prefetch", 0.25, "location", " prefetch=3"),
    slices("slice_in_http", 0.1, "http", " prefetch=1"),
    disks("disks", 0.3, "location", "$uri"),
    disks("disks_striped", 0.2, "server", "$uri$slice_range"),
    revision("revision", 0.35, "location"),
    revision("revision_in_server", 0.35, "server"),
    remote_redirect(),
    user_class(),
    ModuleFeature(Feature("status_header", 0.25, http="cache_status_header edge;"), Feature("status_header")),
)

"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Users = Annotated[int | None, Option("-K", "--users", metavar="K", help="Users. [default: 6]")]
Files = Annotated[
    int | None,
    Option("-N", "--files", metavar="N", help="Files. [default: K, or the library's count]"),
]
Cached = Annotated[
    int | None,
    Option(
        "-i",
        "--cached",
        metavar="I",
        help="Packets of each file in a cache. [default: two thirds of K, or 1 with -L]",
    ),
]
Memory = Annotated[
    str | None,
    Option(
        "-M",
        "--memory",
        metavar="M",
        help="A cache's size in files, such as 2.5 or 5/2, or 50% of N.",
    ),
]
Access = Annotated[
    int | None,
    Option("-L", "--access", metavar="L", help="Caches that each user reads. [default: 1]"),
]
SchemeName = Annotated[
    str | None,
    Option(
        "--scheme",
        metavar="NAME",
        help="cyclic, paper, man, uncoded, or FILE.py:CLASS. [default: cyclic]",
    ),
]
Pda = Annotated[
    Path | None,
    Option("--pda", metavar="FILE", help="A placement delivery array, as CSV, text or LaTeX."),
]
Demands = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="Each user's file, by number or name, or - for none. [default: user k wants file k]",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Library = Annotated[
    Path | None, Option(metavar="DIR", help="A folder of files, numbered by sorted name.")
]

Transport = Annotated[str | None, Option(metavar="KIND", help="http or multicast. [default: http]")]
LinkRate = Annotated[
    str | None, Option(metavar="RATE", help="Pace the shared link, such as 100Mbit, or unpaced.")
]
Loss = Annotated[
    str | None, Option(metavar="P", help="Frames that each user loses, such as 0.05 or 5%.")
]
Burst = Annotated[
    float | None, Option(metavar="FRAMES", help="Mean length of a run of lost frames.")
]
Seed = Annotated[
    int | None, Option(metavar="N", help="Fixes the losses and any random files. [default: 1]")
]
Deadline = Annotated[
    float | None,
    Option(metavar="SECONDS", help="How long a round waits for missing users. [default: 10]"),
]
Patience = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Give up a user who makes no progress. [default: 30]"),
]
Compare = Annotated[
    bool | None,
    Option(
        "--compare/--no-compare",
        help="Also measure the same demands uncoded. [default: on without --json]",
    ),
]

Server = Annotated[str, Option(metavar="URL", envvar="CODEDCACHE_SERVER", help="The server.")]
DEFAULT_SERVER = "http://127.0.0.1:8000"
TokenFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="A file with the token. CODEDCACHE_TOKEN may hold it instead."),
]
CaFile = Annotated[Path | None, Option(metavar="FILE", help="Trust this issuer for https.")]
CertFile = Annotated[Path | None, Option(metavar="FILE", help="Serve https with this certificate.")]
KeyFile = Annotated[Path | None, Option(metavar="FILE", help="The certificate's private key.")]
Cache = Annotated[
    Path | None, Option(metavar="DIR", help="This process's own cache folder, in place of --pool.")
]
Pool = Annotated[
    Path, Option(metavar="DIR", help="A folder in which each process claims a cache of its own.")
]
DEFAULT_POOL = Path("codedcache-caches")
Count = Annotated[int, Option(metavar="N", min=1, max=2000, help="Run this many in one process.")]
Wait = Annotated[
    float | None,
    Option(metavar="SECONDS", min=0, help="Give up once the server has been away this long."),
]
Supervised = Annotated[bool, Option("--supervised", hidden=True)]
"""Exit when standard input closes, which is how a local cluster's processes follow their parent."""
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw a figure: .png, .svg or .pdf.")]
Processes = Annotated[
    int | None,
    Option(metavar="N", min=1, help="Client processes. [default: K, or a few if K > 128]"),
]

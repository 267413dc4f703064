"""Whether a file is on a network drive."""

from pathlib import Path

import psutil

_NETWORK_SYSTEMS = {
    *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "afs", "webdav", "davfs", "sshfs", "rclone", "s3fs", "gcsfuse"),
    *("ceph", "ceph-fuse", "glusterfs", "lustre", "gpfs", "beegfs", "ocfs2", "gfs2"),  # clusters
    *("9p", "vboxsf", "vmhgfs", "vmhgfs-fuse", "prl_fs", "virtiofs"),  # a virtual machine's view of its host
}


def is_on_network(path: Path) -> bool:
    path = path.resolve()
    if path.drive.startswith("\\\\"):  # a share on Windows, to which a mapped letter resolves too
        return True
    try:
        mounts, found = psutil.disk_partitions(all=True), False
    except OSError:  # as where /proc is hidden
        return False
    # The innermost mount counts, and of several on one folder the last.
    for mount in sorted(mounts, key=lambda mount: len(mount.mountpoint)):
        if path.is_relative_to(mount.mountpoint):
            found = mount.fstype.lower().removeprefix("fuse.") in _NETWORK_SYSTEMS
    return found

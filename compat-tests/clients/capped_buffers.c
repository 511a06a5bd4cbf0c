/* Preloaded, it stands in for a host with Debian's net.core.rmem_max and wmem_max, which no network
 * namespace can set for itself, and a process without CAP_NET_ADMIN. */
#include <errno.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static const int cap_bytes = 212992;

int setsockopt(int socket, int level, int name, const void *value, socklen_t length) {
    if (level == SOL_SOCKET && (name == SO_RCVBUFFORCE || name == SO_SNDBUFFORCE)) {
        errno = EPERM;
        return -1;
    }
    if (level == SOL_SOCKET && (name == SO_RCVBUF || name == SO_SNDBUF) && *(const int *)value > cap_bytes) {
        value = &cap_bytes;
    }
    return syscall(SYS_setsockopt, socket, level, name, value, length);
}

/* What the host port and the emulated board share: a pty, and reports on standard output. */
#ifndef CONSOLE_H
#define CONSOLE_H

#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <termios.h>
#include <unistd.h>

/* Prints the pty's path. Its far end stays open here too, so that it outlives each client. */
static int open_pty(void)
{
    struct termios mode;
    int far = -1, near = posix_openpt(O_RDWR | O_NOCTTY);
    if (near < 0 || grantpt(near) || unlockpt(near) || fcntl(near, F_SETFL, O_NONBLOCK) ||
        (far = open(ptsname(near), O_RDWR | O_NOCTTY)) < 0 || tcgetattr(far, &mode)) {
        perror("cannot make a pty");
        exit(1);
    }
    cfmakeraw(&mode);
    tcsetattr(far, TCSANOW, &mode);
    puts(ptsname(near));
    fflush(stdout);
    return near;
}

static void report(const char *what, const uint8_t *bytes, size_t count)
{
    printf("%s ", what);
    while (count--)
        printf("%02x", *bytes++);
    putchar('\n');
    fflush(stdout);
}

#endif

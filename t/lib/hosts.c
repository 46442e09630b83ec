/*
 * A resolver for tests, preloaded into nginx.
 *
 * The name redis.test resolves to the address in the file that REDIS_TEST_ADDRESS names. The lookup
 * blocks while that file holds "hung", and fails for any other word.
 */

#define _GNU_SOURCE

#include <ctype.h>
#include <dlfcn.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static char path[PATH_MAX];

/* nginx clears the environment of its workers. */
__attribute__((constructor)) static void
read_environment(void)
{
    snprintf(path, sizeof(path), "%s", getenv("REDIS_TEST_ADDRESS"));
}

int
getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
    struct addrinfo **found)
{
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    char word[32] = "hung";

    if (name == NULL || strcmp(name, "redis.test") != 0) {
        return real(name, service, hints, found);
    }
    for (int turn = 0; turn < 9000 && strcmp(word, "hung") == 0; turn++) {
        FILE *file = fopen(path, "r");

        if (file == NULL || fgets(word, sizeof(word), file) == NULL) {
            abort();
        }
        fclose(file);
        usleep(10000);
    }
    return isdigit(word[0]) ? real(word, service, hints, found) : EAI_NONAME;
}

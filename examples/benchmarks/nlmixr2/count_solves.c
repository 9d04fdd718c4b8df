/* Counts rxode2's solves. Its default solver calls lsoda_prepare once for each subject that it
 * solves, so this is preloaded in that function's place, and passes every call on. */

#include <dlfcn.h>
#include <stdlib.h>

static double solves = 0;

int lsoda_prepare(void *context, void *options) {
  static int (*real)(void *, void *) = NULL;
  if (!real) real = dlsym(dlopen(getenv("RXODE2_LIBRARY"), RTLD_LAZY), "lsoda_prepare");
  solves++;
  return real(context, options);
}

void solves_so_far(double *count) { *count = solves; }

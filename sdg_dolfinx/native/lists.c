/* Lists that grow, and sorting. `native.collected` owns the lists of a kernel, frees them, and takes its results. */

#include <setjmp.h>
#include <stdlib.h>

#define APART static __attribute__((noinline))

typedef struct {
  char *data;
  whole count, bytes;
} List;

static _Thread_local jmp_buf out_of_memory;

/* The first statement of a kernel that collects. A negative count reports that memory ran out. */
#define COLLECT_IN(handles)                                                                                            \
  List *const lists = (List *)(handles);                                                                               \
  if (setjmp(out_of_memory)) {                                                                                         \
    lists->count = -1;                                                                                                 \
    return;                                                                                                            \
  }

APART void enlarge_list(List *list, whole bytes) {
  char *data = realloc(list->data, 2 * bytes + 4096);
  if (!data)
    longjmp(out_of_memory, 1);
  list->data = data, list->bytes = 2 * bytes + 4096;
}

/* The first of some new rows. Earlier pointers into the list are void afterwards. */
static inline void *new_rows(List *list, whole more, whole size) {
  if ((list->count + more) * size > list->bytes)
    enlarge_list(list, (list->count + more) * size);
  list->count += more;
  return list->data + (list->count - more) * size;
}

#define ROWS_OF(list, Type) ((Type *)(list)->data)
#define ROOM_IN(list, Type, n) ((list)->count = 0, (Type *)new_rows(list, n, sizeof(Type)))
#define PUSH_TO(list, Type, ...)                                                                                       \
  do {                                                                                                                 \
    const Type pushed[1] = {__VA_ARGS__};                                                                              \
    *(Type *)new_rows(list, 1, sizeof(Type)) = pushed[0];                                                              \
  } while (0)

void free_rows(char *data) { free(data); }

/* A row, to be sorted by a, then b, then c. */
typedef struct {
  double a, b, c;
  whole row;
} SortKey;

static inline int precedes(const SortKey *p, const SortKey *q) {
  return p->a != q->a ? p->a < q->a : p->b != q->b ? p->b < q->b : p->c < q->c;
}

APART void merge_keys(SortKey *keys, whole count, SortKey *spare) {
  if (count <= 12) {
    for (whole i = 1; i < count; i++) {
      const SortKey key = keys[i];
      whole at = i;
      for (; at && precedes(&key, keys + at - 1); at--)
        keys[at] = keys[at - 1];
      keys[at] = key;
    }
    return;
  }
  const whole half = count / 2;
  merge_keys(keys, half, spare);
  merge_keys(keys + half, count - half, spare);
  memcpy(spare, keys, half * sizeof(SortKey));
  for (whole i = 0, j = half, at = 0; i < half; at++)
    keys[at] = j < count && precedes(keys + j, spare + i) ? keys[j++] : spare[i++];
}

/* Stably. */
APART SortKey *sorted_keys(List *list) {
  const whole count = list->count;
  new_rows(list, count / 2, sizeof(SortKey));
  list->count = count;
  merge_keys(ROWS_OF(list, SortKey), count, ROWS_OF(list, SortKey) + count);
  return ROWS_OF(list, SortKey);
}

/* index.h: dealing out the 65,535 indexes of shapes, and taking back those of types that are gone.
 *
 *   vacant -> taken -> confirmed -> retired -> vacant, once no block has the index */
#ifndef TM_RC_INDEX_H
#define TM_RC_INDEX_H

#include "rc/object.h"

/* A shape of which only the index is set, or NULL. Bounded while there is an unused index. type is
 * for the warning when all are in use. */
struct tm_rc_shape *tm_rc_index_take(const tm_rc_type *type);

/* The shape is now its type's. An earlier type at the same address is thereby known to be gone. */
void tm_rc_index_confirm(struct tm_rc_shape *shape);

/* No object will be made with the shape any more. */
void tm_rc_index_retire(struct tm_rc_shape *shape);

#endif
